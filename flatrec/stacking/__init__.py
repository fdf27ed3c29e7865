"""Stacks of the convergence on a catalogue."""
