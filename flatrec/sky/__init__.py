"""The flat sky: grids and transforms, spectra, bins and remapping."""
