"""Maxima of a sample or of an approximation: within bounds, over theta, or under a penalty."""
