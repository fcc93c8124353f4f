"""Proof that two scans, perhaps of other files, saw the same rows."""

import hashlib
from collections.abc import Callable, Iterable

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.columns.values import Decimals, Values, as_levels, as_numbers
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.model import Model
from pilotglm_common.model.uses import Role
from pilotglm_common.numerics.arrays import AnyArray, Floats
from pilotglm_worker.scanning.model_frames import ModelFrame

_MISSING = -1.2345678901234e-300
_ROLES_OF_RELEASE = {Role.BARE, Role.LEVELS, Role.EQUALS, Role.RANKS, Role.NUMBERS}

# Sees each batch's rows, and returns their part of a checksum.
Witness = Callable[[Model, ModelFrame], int]


def checksum(model: Model, framed: ModelFrame) -> int:
    """A sum of row hashes modulo 2^64: the same for the same rows in any order, type or files."""
    hashes = row_hashes(model, framed, model.columns)
    return int((hashes ^ hashes >> np.uint64(29)).sum())


def row_hashes(model: Model, framed: ModelFrame, columns: Iterable[str]) -> AnyArray:
    hashes = np.zeros(framed.frame.rows, np.uint64)
    for name in sorted(columns) if len(hashes) else ():
        values, missing = framed.rows.column(name)
        numbers = np.zeros(len(hashes)) if values is None else _as_numbers(model, name, values)
        loops.mix(numbers if missing is None else np.where(missing, _MISSING, numbers), hashes)
    return hashes


def _as_numbers(model: Model, name: str, values: Values) -> Floats:
    if isinstance(values, Coded) and model.typed and Mark.FOLDER not in model.types[name].marks:
        values = values if (spelled := values.numbers()) is None else spelled
    # An older replica hashes dates by their text, which is slow; but it answers no newer use.
    if isinstance(values, Times) and not model.roles[name] <= _ROLES_OF_RELEASE:
        return (values.ticks.astype(np.int64) * values.unit).astype(np.float64)
    if not isinstance(values, np.ndarray | Decimals):
        values = as_levels(values)
        digests = b"".join(hashlib.sha256(str(x).encode()).digest()[:8] for x in values.levels)
        values = np.frombuffer(digests, "<u8").astype(np.float64).take(values.codes)
    return as_numbers(values, name)
