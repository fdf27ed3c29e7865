"""Gaussian skies, lensed and observed."""
