"""Foregrounds in frequency bands: bandpasses, SEDs and spectra."""
