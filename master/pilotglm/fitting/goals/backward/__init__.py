"""Backward selection of whole terms, as R's `step` does it."""
