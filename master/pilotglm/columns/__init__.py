"""Each shard reads its columns alone. This makes their replies agree on what each column is."""
