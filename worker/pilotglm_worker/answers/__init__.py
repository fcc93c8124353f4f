"""What a shard computes for each call: its census, pilot, sums and own fit."""
