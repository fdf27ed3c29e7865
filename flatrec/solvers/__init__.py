"""What turns the maps of one flat patch or tile into an estimate: a quadratic estimator, or the MAP."""
