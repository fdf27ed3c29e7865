"""The curves and the claims of Maniyar et al. (2021), arXiv:2101.12193."""
