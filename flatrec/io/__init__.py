"""FITS, tables and TOML to and from plain values: outside conventions are converted here alone."""
