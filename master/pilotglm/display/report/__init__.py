"""Self-contained HTML pages about a fit, and about an evaluation."""
