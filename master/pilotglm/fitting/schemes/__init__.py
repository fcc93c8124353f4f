"""Where to start, what to ask for and how to step: with sampled rows, and with none."""
