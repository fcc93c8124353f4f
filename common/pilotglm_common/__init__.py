"""What master and workers share: the statistics, and the wire codec. Not a public API."""

__version__ = "0.2.0"
