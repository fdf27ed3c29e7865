"""Maps in, lensing out."""
