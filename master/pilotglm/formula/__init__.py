"""From a formula's text to a model, a frozen design and hypotheses. No text is ever evaluated."""
