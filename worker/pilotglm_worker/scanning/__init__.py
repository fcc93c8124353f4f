"""One pass over a shard, within a memory budget: from its pieces to model frames."""
