"""From the files of one sky to a dataset: its maps, read and checked once, on the tiles of their domain."""
