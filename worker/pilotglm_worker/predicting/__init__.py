"""Predictions for new rows, as arrays or as a file."""
