"""The flat sky: grids and transforms, spectra, experiments and remapping."""
