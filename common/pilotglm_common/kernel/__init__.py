"""The sums over a block of rows, for a worker's shard and the master's pilot alike."""
