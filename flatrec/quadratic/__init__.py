"""Quadratic estimators on a footprint: filter, multiply and normalise."""
