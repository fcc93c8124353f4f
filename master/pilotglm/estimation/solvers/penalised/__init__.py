"""Penalised minima. The loss, the penalty and the solver know nothing of each other."""
