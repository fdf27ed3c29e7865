"""The iterative maximum-a-posteriori estimate of φ."""
