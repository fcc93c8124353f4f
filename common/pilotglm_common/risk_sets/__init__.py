"""Cox's partial likelihood, from tables of sums by time. Workers and the master share all of it."""
