"""How well a fitted model does on some rows, from the sums of one scan."""
