"""A fitted model in forms that other programs can use."""
