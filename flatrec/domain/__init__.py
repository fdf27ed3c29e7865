"""Where estimates are made: on one flat patch, or on flat tiles that are joined on the sphere."""
