"""The log-likelihood of all rows as the master knows it after a round, and its error."""
