"""From the contents of files to canonical maps, masks and weights: cutting out, filling holes and resampling."""
