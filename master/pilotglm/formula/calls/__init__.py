"""What each call in a formula means. None is ever evaluated as code."""
