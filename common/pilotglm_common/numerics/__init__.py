"""Arrays, symmetric systems and threads. Nothing here knows of a model."""
