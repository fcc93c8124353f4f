"""What round 1's replies settle, once and for all: the design, and the submodels to fit."""
