"""Response, N0 and N1, all derived from the description of an estimator."""
