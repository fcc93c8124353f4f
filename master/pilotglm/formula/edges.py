"""Responses that no finite linear predictor has for its mean, and levels that have no other."""

from collections.abc import Sequence

import numpy as np

from pilotglm_common.model.census import POSITIVE, ZERO, Census
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Level
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Mask

_EDGES: dict[Level, int] = {ZERO: 0, POSITIVE: 1}  # the response, by the census's class of it


def edges_of(family: Family, design: Design, outcomes: Sequence[Level]) -> list[float | None]:
    """For each of the census's outcomes, its response, if no finite predictor has that mean."""
    if family.has_risk_sets:
        return [0 if each == design.outcomes[0] else None for each in outcomes]
    limits = family.limits_at_infinity if family.edges else []
    edges = (_EDGES.get(x) if design.event is None else x == design.event for x in outcomes)
    return [each if each in limits else None for each in edges]


def separated_levels(family: Family, design: Design, census: Census, label: str) -> Mask:
    cells, levels = census.cells[(label,)], design.levels[label]
    counts = cells.at([levels, cells.levels[-1]]).reshape(len(levels), -1)
    are_edges = [each is not None for each in edges_of(family, design, cells.levels[-1])]
    return np.asarray((counts == counts.sum(axis=1, keepdims=True))[:, are_edges].any(axis=1))
