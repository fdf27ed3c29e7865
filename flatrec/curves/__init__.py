"""From the rows of a table to a function of l."""
