"""Benchmarks. Each runs as `python -m benchmarks.NAME`, through the public interface."""
