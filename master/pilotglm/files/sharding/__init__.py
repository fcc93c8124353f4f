"""`pilotglm shard`: which rows go where, and writing them whole or not at all."""
