"""What the rounds need on the master: the set-up, starts, approximations and solvers."""
