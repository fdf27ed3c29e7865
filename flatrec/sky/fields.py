"""The numbers of the CMB's three fields."""

T, E, B = range(3)
