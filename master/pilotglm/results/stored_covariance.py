"""A fit's covariance in JSON: in full, or beyond the size of any dense matrix by its factors."""

import numpy as np

from pilotglm.results.record import Record, numbers
from pilotglm.results.stored_model import Json
from pilotglm_common import limits
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance, LowRank, dense


def is_factored(design: Design) -> bool:
    return design.size > limits.COEFFICIENTS


def covariance_to_json(record: Record) -> tuple[list[list[float | None]] | None, Json]:
    """The field `covariance`, and the fields within `design`."""
    if record.penalised:
        return None, {}
    centred = record.centred
    if isinstance(centred, LowRank):
        if is_factored(record.design):
            factors = {
                "diagonal": numbers(centred.own),
                "columns": list(map(numbers, centred.basis.T)),
                "core": list(map(numbers, centred.core)),
            }
            return None, {"centred_covariance_factors": factors}
        centred = centred.rows(Centring.of(record.design).changed)
    triangle = [numbers(row[: j + 1]) for j, row in enumerate(dense(record.covariance))]
    return triangle, {"centred_covariance_rows": list(map(numbers, centred))}


def covariance_from_json(stored: Json, design: Design) -> tuple[Covariance, Floats | LowRank]:
    """As `Record` has them."""
    inner, centring, size = stored["design"], Centring.of(design), design.size
    if stored.get("penalty") is not None:
        return LowRank.unknown(size), LowRank.unknown(size)
    if is_factored(design):
        factors = inner["centred_covariance_factors"]
        rank = len(factors["core"])
        centred = LowRank(
            np.array(factors["diagonal"], float).reshape(size),
            np.array(factors["columns"], float).reshape(rank, size).T.copy(),
            np.array(factors["core"], float).reshape(rank, rank),
        )
        return centring.covariance(centred), centred
    covariance = np.zeros((size, size))
    for j, row in zip(range(size), stored["covariance"], strict=True):
        covariance[j, : j + 1] = covariance[: j + 1, j] = np.array(row, float).reshape(j + 1)
    rows = np.array(inner["centred_covariance_rows"], float)
    return covariance, rows.reshape(len(centring.changed), size)
