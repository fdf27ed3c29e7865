"""Templates of the lensing B modes, and forecasts of what they leave."""
