"""Round 1 with no pilot: a census with nothing of one row in it, and the shard's own fit."""
