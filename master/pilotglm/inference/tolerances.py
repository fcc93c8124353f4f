"""A fit warns when the 95% point of an error passes its limit here."""

MOST_DISTANCE = 0.2  # standard errors
MOST_DISTANCE_WITHOUT_ROWS = 0.05  # where the estimate of that error is rougher
MOST_RELATIVE_ERROR = 0.02  # of a standard error, or the dispersion
EXACT_SHARE = 1e-4  # of every limit, within which a fit is exact


def most_test_error(statistic: float) -> float:
    """The limit on the error of a test's statistic."""
    return 0.5 + 0.01 * max(statistic, 0.0)
