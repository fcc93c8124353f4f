"""Output that appears whole or not at all, and rows copied from file to file."""
