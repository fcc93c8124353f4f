"""What the operations in an expression compute."""
