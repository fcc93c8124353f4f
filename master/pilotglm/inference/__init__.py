"""From the surrogates to errors, tests, the distance from the MLE, and warnings."""
