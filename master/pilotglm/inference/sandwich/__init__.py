"""The meat of each clustered sandwich, and which coefficients it can be trusted for."""
