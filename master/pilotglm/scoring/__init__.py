"""A finished fit applied to new rows."""
