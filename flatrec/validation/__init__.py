"""Campaigns that check reconstructions of simulated skies against theory."""
