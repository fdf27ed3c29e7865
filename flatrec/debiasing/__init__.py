"""Bandpowers: the mean field, RDN0, N1 and the normalisation, from simulations."""
