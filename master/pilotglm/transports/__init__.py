"""Implementations of `estimation.cluster.Cluster`, each of which counts its own rounds."""
