"""Whether a likelihood that is not concave may have a higher maximum elsewhere."""

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm_common.messages import Notice

_SHARE, _ROWS = 0.05, 50  # of Pearson's statistic; and as much as so many average rows


@np.errstate(all="ignore")
def rival_maxima(full: Surrogate) -> list[Notice]:
    """A row that fits so badly that its likelihood is convex gains ever more from a move toward it.

    If it also holds much of the misfit, a fit that gives up other rows for it can be better.
    """
    rows, terms = full.rows, full.after
    misfits = np.nan_to_num(np.square(terms.score) / terms.expected, posinf=0)
    convex = terms.observed < -1e-6 * (terms.expected + np.abs(terms.score))  # beyond rounding
    share = (misfits * rows.chances)[convex].max(initial=0) / misfits.sum()
    if not share > max(_SHARE, _ROWS / rows.census.rows):
        return []
    message = (
        f"One extreme row holds {share:.0%} of Pearson's statistic. Under this family and link, "
        "that can give the likelihood several maxima, and this may not be the highest. Check the "
        "extreme responses, or try another --family or --link."
    )
    return [Notice("local-maximum", message)]
