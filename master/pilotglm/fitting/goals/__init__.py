"""What a fit seeks: the maximum with its tests, a penalised fit, or a selection of terms."""
