"""Implementations of `fitting.workers.Workers`, each of which counts its own rounds."""
