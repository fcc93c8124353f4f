"""The demo: real data, and real worker processes."""
