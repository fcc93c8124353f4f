"""From a solution to standard errors, tests, the likely distance from the MLE, and warnings."""
