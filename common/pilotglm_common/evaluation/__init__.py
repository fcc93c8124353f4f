"""What a shard is asked about a fitted model, and the sums that answer it. All of them merge."""
