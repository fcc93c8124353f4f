"""A fit's covariance in JSON: in full, and by its factors where it has them."""

from collections.abc import Iterable, Iterator

import numpy as np

from pilotglm.results.record import Record, numbers
from pilotglm.results.stored_model import Json
from pilotglm_common import limits
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance, LowRank

_Row = list[float | None]
_FACTORS = "centred_covariance_factors"
_VALUES = 1 << 20  # of the dense covariance, formed at a time


def is_too_large(design: Design) -> bool:
    """For any dense matrix."""
    return design.size > limits.COEFFICIENTS


def has_factors(record: Record) -> bool:
    """Whether its covariance has a compact form, as that of a large factor mostly does."""
    return isinstance(record.centred, LowRank) and not record.penalised


def covariance_to_json(record: Record, compact: bool) -> tuple[Iterable[_Row] | None, Json]:
    """The rows of the field `covariance`, and the fields within `design`."""
    centred, inner = record.centred, {}
    if record.penalised:
        return None, {}
    if isinstance(centred, LowRank):
        inner[_FACTORS] = {
            "diagonal": numbers(centred.own),
            "columns": list(map(numbers, centred.basis.T)),
            "core": list(map(numbers, centred.core)),
        }
        if compact or is_too_large(record.design):
            return None, inner
        centred = centred.rows(Centring.of(record.design).changed)
    rows = {"centred_covariance_rows": list(map(numbers, centred))}
    return _triangle(record.covariance) if record.coefficients else [], {**inner, **rows}


def _triangle(covariance: Covariance) -> Iterator[_Row]:
    size = len(covariance)
    for rows in np.array_split(np.arange(size), size * size // _VALUES + 1):
        block = covariance.rows(rows) if isinstance(covariance, LowRank) else covariance[rows]
        yield from (numbers(row[: j + 1]) for j, row in zip(rows, block, strict=True))


def covariance_from_json(stored: Json, design: Design) -> tuple[Covariance, Floats | LowRank]:
    """As `Record` has them. Where there are factors, the dense form is not read."""
    inner, centring, size = stored["design"], Centring.of(design), design.size
    if stored.get("penalty") is not None:
        return LowRank.unknown(size), LowRank.unknown(size)
    if _FACTORS in inner or is_too_large(design):
        factors = inner[_FACTORS]
        rank = len(factors["core"])
        centred = LowRank(
            np.array(factors["diagonal"], float).reshape(size),
            np.array(factors["columns"], float).reshape(rank, size).T.copy(),
            np.array(factors["core"], float).reshape(rank, rank),
        )
        return centring.covariance(centred), centred
    covariance = np.zeros((len(design.shown),) * 2)
    for j, row in zip(range(len(covariance)), stored["covariance"], strict=True):
        covariance[j, : j + 1] = covariance[: j + 1, j] = np.array(row, float).reshape(j + 1)
    rows = np.array(inner["centred_covariance_rows"], float)
    return covariance, rows.reshape(len(centring.changed), size)
