"""The default method: search over K and the within-curve covariance."""
