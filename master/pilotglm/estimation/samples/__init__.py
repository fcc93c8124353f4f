"""Sampled rows on the master: the pilot and its fit, and the plan of the second sample."""
