"""Scores a fitted model on a shard's rows, in one scan."""
