"""A finished fit: as data, then as text, JSON, predictions and a page."""
