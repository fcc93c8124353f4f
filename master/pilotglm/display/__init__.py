"""A finished fit as text, as notebook tables and as a page."""
