"""The test of proportional hazards that `survival::cox.zph` makes (Grambsch and Therneau, 1994).

It is the score test for adding each term's columns times a function of time.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pilotglm.inference.summaries import Statistic
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.linalg import cholesky

_NOTHING = 1e-9  # of a column's information under the timing: less is what rounding leaves


def proportionality_tests(
    design: Design, free: Mask, scores: Sequence[Floats], informations: Sequence[Floats]
) -> Iterator[Statistic]:
    """From the user's sums under the powers of the timing. The last test is of all terms."""
    plain, timed = (each[free] for each in scores)
    first, cross, second = (each[np.ix_(free, free)] for each in informations)
    if not free.any() or (factor := cholesky(first)) is None:
        return
    score, variance = timed - cross @ factor.solve(plain), second - cross @ factor.solve(cross)
    labels = np.repeat([term.label for term in design.terms], list(map(len, design.spans)))[free]
    for name, own in [
        *((x, labels == x) for x in dict.fromkeys(labels)),
        ("all terms", labels != ""),
    ]:
        is_told = (variance.diagonal() > _NOTHING * np.abs(second.diagonal()))[own].all()
        within = cholesky(variance[np.ix_(own, own)], (0,)) if is_told else None
        value = None if within is None else float(score[own] @ within.solve(score[own]))
        yield Statistic(str(name), value, int(own.sum()))
