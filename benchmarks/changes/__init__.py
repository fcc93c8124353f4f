"""Shows what a change to the statistics does to many fits: record before, and compare after."""
