"""Requests and replies with no rows, as JSON that a person can read."""
