"""Quadratic estimators as data, and their evaluation on maps."""
