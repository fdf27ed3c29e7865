"""Maps in, inverse-covariance fields out."""
