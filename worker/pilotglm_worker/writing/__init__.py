"""Files that appear whole or not at all, and rows copied into them."""
