"""The estimators that the paper compares with its own."""
