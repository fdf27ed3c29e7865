"""Campaigns of simulations: running and resuming them, validation, and debiased bandpowers."""
