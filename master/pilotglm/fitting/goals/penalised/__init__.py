"""A penalised fit, at one strength or at the best along a path."""
