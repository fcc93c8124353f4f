"""Penalised fits. The loss, the penalty and the solver know nothing of each other."""
