"""The likelihoods, other than a GLM's, whose score and information a compiled loop can sum."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from pilotglm_common.kernel import native
from pilotglm_common.kernel.portable import Matrix
from pilotglm_common.kernel.probes import Assessing
from pilotglm_common.kernel.stacked import StackedMatrix
from pilotglm_common.model.distributions import weighted_sum
from pilotglm_common.model.families import Family, choose_family
from pilotglm_common.model.likelihoods.multinomial import Multinomial
from pilotglm_common.numerics.arrays import Floats, Indices


class Outputs(NamedTuple):
    """What a pass adds to."""

    score: Floats
    information: Floats
    claims: Floats | None


# Of the rows and the coefficients by slot: the deviance, and the rows left for NumPy.
Pass = Callable[[native.Responses, Floats, Assessing, Outputs], tuple[float, Indices]]


def own_pass(family: Family, matrix: Matrix) -> Pass | None:
    is_poisson = family.name == "exponential" and getattr(family, "censoring", "") == "right"
    if not (isinstance(matrix, StackedMatrix) and (is_poisson or isinstance(family, Multinomial))):
        return None
    if (shared := matrix.shared()) is None:
        return None
    return functools.partial(_as_poisson if is_poisson else _of_choices, shared)


def _of_choices(
    matrix: native.Matrix, rows: native.Responses, slots: Floats, assessing: Assessing, out: Outputs
) -> tuple[float, Indices]:
    layout = matrix.columns.layout
    lines, pairs = slots.reshape(-1, layout.slots), out.information.reshape(-1, layout.packed_size)
    return matrix.add_choices(rows, lines, out.score, [*pairs], assessing, out.claims)


def _as_poisson(
    matrix: native.Matrix, rows: native.Responses, slots: Floats, assessing: Assessing, out: Outputs
) -> tuple[float, Indices]:
    """Exponential events are Poisson counts with the offset log(time), and the signs reversed."""
    (events, log_times), score = rows.y, 0 * out.score
    offset = log_times if rows.offset is None else log_times - rows.offset
    totals, left = matrix.add_in_one_pass(
        choose_family("poisson"),
        rows._replace(y=events, offset=offset),
        -slots,
        score,
        [out.information, None, None],
        Assessing(assessing.influence, dict(assessing.by_predictor).get(0)),
        out.claims,
    )
    out.score[:] -= score
    constants = events * (1 + log_times)  # by which the two deviances differ
    constants[left] = 0
    return float(totals[0]) + 2 * weighted_sum(constants, rows.weights), left
