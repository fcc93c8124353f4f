"""Choosing the model in the same two rounds: by a penalty, or term by term."""
