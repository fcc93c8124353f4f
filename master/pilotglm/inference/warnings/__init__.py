"""Every reason to doubt a fit, worded with its remedy. `fit.py` gathers them."""
