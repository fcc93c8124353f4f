"""`--sampling none`: the two rounds with sums alone. `rounds.py` has them in order."""
