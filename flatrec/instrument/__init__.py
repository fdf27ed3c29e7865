"""The experiment: its beam, its noise, and the footprint of its maps."""
