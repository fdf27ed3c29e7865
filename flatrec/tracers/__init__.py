"""Maps of external tracers, such as galaxies or the CIB: read once, and checked, for every use of them."""
