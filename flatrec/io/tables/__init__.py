"""Tables of numbers, as text or binary: spectra, noise curves and beams."""
