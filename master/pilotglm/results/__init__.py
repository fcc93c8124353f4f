"""A finished fit: the record, its JSON, and the `Fit` that users hold."""
