"""Proof that two scans saw the same rows, but for the last bits of floating-point columns.

Spark adds an aggregate's parts in the order of their arrival, so those bits vary from job to job.
No hash of rounded values would do: among many rows, some always lie on a rounding's edge. So floats
are summed, alone and times a neighbour, under weights that come from the row's other columns. Those
others are hashed exactly.
"""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.model.arithmetic.operands import Result
from pilotglm_common.model.expressions import Call, walk
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats
from pilotglm_worker.scanning.checksum import row_hashes
from pilotglm_worker.scanning.model_frames import ModelFrame

# Of a typical value: how far each may differ at random, and how far all may differ together.
_AT_RANDOM, _IN_SINGLE_PRECISION, _TOGETHER = 1e-10, 1e-6, 1e-13
_LARGEST = 1e140  # so that products stay finite
# Terms of these alone are summed as well, since a log or a ratio can make much of a small change.
_SMOOTH = {"+", "-", "*", "/", "**", "negate", "log", "log2", "log10", "log1p", "sqrt", "exp"}
_SMOOTH |= {"abs", "pmin", "pmax"}  # and a cap, of a change that a vast value would hide


@dataclass
class Likeness:
    floats: Collection[str] = ()  # the columns of that type
    rows: int = 0
    hashed: int = 0
    sums: dict[str, Floats] = field(default_factory=dict)  # a total, and its terms' size twice

    def add(self, model: Model, framed: ModelFrame) -> int:
        """As a `Witness` that keeps what it sees, and leaves the checksum nothing."""
        names = sorted(set(self.floats) - {each.label for each in model.clusters})  # ids are exact
        hashes = row_hashes(model, framed, set(model.columns) - set(names))
        floats, zeros = {}, np.zeros(len(hashes))
        for name in names:
            column = framed.rows.column(name)
            floats[name] = _bounded(column, len(hashes))
            loops.mix(zeros if column.missing is None else zeros + column.missing, hashes)
            vast = np.abs(floats[name]) == _LARGEST  # hashed, since they would hide all others
            loops.mix(np.where(vast, floats[name], 0.0) if vast.any() else zeros, hashes)
            floats[name][vast] = 0
        hashes ^= hashes >> np.uint64(29)
        weights, sums = 1 + (hashes >> np.uint64(11)) * 2.0**-53, {}
        for before, name in zip(names[-1:] + names, names, strict=False):
            noise = [_noise(model, each) for each in (name, before)]
            sums[f"column {name}"] = _summed(floats[name], weights, noise[0])
            sums[f"pair {name}"] = _summed(floats[name] * floats[before], weights, max(noise))
        for label, values in _smooth_terms(model, framed) if floats else ():
            noise = [_noise(model, each) for each in names]
            sums[f"term {label}"] = _summed(values, weights, max(noise))
        self.merge(Likeness((), len(hashes), int(hashes.sum()), sums))
        return 0

    def merge(self, other: "Likeness") -> None:
        self.rows, self.hashed = self.rows + other.rows, (self.hashed + other.hashed) % 2**64
        for key, own in other.sums.items():
            self.sums[key] = own + self.sums.get(key, 0)

    def matches(self, other: "Likeness") -> bool:
        """A term that only one round has, such as the argument of a `cut`, is passed over."""
        for key in self.sums.keys() & other.sums.keys():
            (total, noise, size), theirs = self.sums[key], other.sums[key][0]
            if not abs(total - theirs) <= noise / self.rows**0.5 + _TOGETHER * size:
                return False
        return (self.rows, self.hashed) == (other.rows, other.hashed)

    def encoded(self) -> bytes:
        sums = {key: own.tolist() for key, own in self.sums.items()}
        return json.dumps([self.rows, self.hashed, sums]).encode()

    @classmethod
    def decoded(cls, data: bytes) -> "Likeness":
        rows, hashed, sums = json.loads(data)
        return cls((), rows, hashed, {key: np.array(own) for key, own in sums.items()})


def _smooth_terms(model: Model, framed: ModelFrame) -> Iterator[tuple[str, Floats]]:
    for each in model.measures:
        operations = {node.operation for node in walk(each.expression) if isinstance(node, Call)}
        if operations and operations <= _SMOOTH:
            yield each.label, _bounded(framed.rows.measure(each), framed.frame.rows)


def _bounded(result: Result, rows: int) -> Floats:
    values, missing = result
    if not isinstance(values, np.ndarray):
        return np.zeros(rows)
    bounded = np.clip(values.astype(np.float64, copy=False), -_LARGEST, _LARGEST)
    return bounded if missing is None else np.where(missing, 0.0, bounded)


def _noise(model: Model, column: str) -> float:
    return _IN_SINGLE_PRECISION if model.types[column].narrow else _AT_RANDOM


def _summed(values: Floats, weights: Floats, noise: float) -> Floats:
    size = np.abs(values) @ weights
    return np.array([values @ weights, noise * size, size])
