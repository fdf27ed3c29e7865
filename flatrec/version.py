"""The release of flatrec, and of the formats that it writes."""

__version__ = "0.2.0"

FORMAT_VERSION = 1
"""Stamped on every output and campaign folder; raised only together with a tested migration."""
