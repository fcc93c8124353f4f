"""Average marginal effects, with their errors by the delta method."""
