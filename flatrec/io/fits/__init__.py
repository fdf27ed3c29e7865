"""FITS files of images: their headers, their planes, and what those say of units and of Q and U."""
