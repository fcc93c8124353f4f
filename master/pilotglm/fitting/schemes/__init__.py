"""The two ways to approximate the log-likelihood: with sampled rows, and with none."""
