"""An owner's rules for a shard whose rows must stay where they are."""
