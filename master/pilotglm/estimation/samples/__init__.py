"""Sampled rows on the master, their leverages, and the plan of the second sample."""
