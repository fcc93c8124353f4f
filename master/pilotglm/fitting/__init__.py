"""The rounds, and what they are for. Start with `rounds.py`, which is the method in order."""
