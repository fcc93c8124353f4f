"""One shard's side of a fit: reading, sampling, summing and serving. Not a public API."""
