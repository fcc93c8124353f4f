"""Reproduces the simulations and the airline analysis of arXiv:2004.02414."""
