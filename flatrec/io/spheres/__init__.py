"""Files of HEALPix maps, HealSparse maps and alm."""
