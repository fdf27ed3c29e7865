"""Limits on input, far above real use, so that a slip is refused at once and not after minutes of work."""

MOST_TABLE_BYTES = 100_000_000
"""Of a table's file, and of what it unpacks to."""

MOST_TABLE_ROWS = 1_000_000
MOST_TABLE_COLUMNS = 2_000
MOST_TOML_BYTES = 1_000_000

MOST_TABLE_MULTIPOLE = 1_000_000
"""In a table of noise, a beam or the like, which often runs on far past the multipoles that are used."""

MOST_MULTIPOLE = 100_000
"""In theory spectra, and in any option that is a multipole."""

MOST_CAMB_MULTIPOLE = 30_000
"""In a run of CAMB, whose time and memory grow steeply with it."""

MOST_SIMS = 1_000_000
"""In one campaign."""

MOST_BINS = 1_000
"""In L. A covariance needs more simulations than bins, and a likelihood has three tables for each bin."""

MOST_SPLITS = 1_000
MOST_HOLES = 1_000_000
"""In a made-up mask."""
