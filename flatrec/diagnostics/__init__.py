"""Maps against their model: what fits, what does not, and how to mend it."""
