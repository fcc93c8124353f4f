"""R's contrasts, but for treatment contrasts. Each has a row for every level of a factor."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pilotglm_common.numerics.arrays import Floats


class Contrast(NamedTuple):
    matrix: Callable[[int], Floats]  # from the number of levels
    names: Callable[[Sequence[str]], list[str]]  # what patsy adds to the label, from the levels


def _polynomial(count: int) -> Floats:
    """The eigenvectors of the polynomials' Jacobi matrix, which lose no digits at a high degree."""
    k = np.arange(1, count)
    beside = k * np.sqrt((count**2 - k**2) / (16 * k**2 - 4))
    values = np.linalg.eigh(np.diag(beside, -1))[1].T
    return np.asarray(values[:, 1:] * np.sign(values[:, :1]))


def _degrees(levels: Sequence[str]) -> list[str]:
    names = [".Linear", ".Quadratic", ".Cubic", *(f"^{k}" for k in range(4, len(levels)))]
    return names[: len(levels) - 1]


CONTRASTS = {
    "sum": Contrast(
        lambda n: np.vstack([np.eye(n - 1), -np.ones(n - 1)]),
        lambda levels: [f"[S.{each}]" for each in levels[:-1]],
    ),
    "helmert": Contrast(
        lambda n: np.eye(n, n - 1, -1) * np.arange(1, n) - np.triu(np.ones((n, n - 1))),
        lambda levels: [f"[H.{each}]" for each in levels[1:]],
    ),
    "poly": Contrast(_polynomial, _degrees),
    "diff": Contrast(
        lambda n: np.arange(1, n) / n - np.triu(np.ones((n, n - 1))),
        lambda levels: [f"[D.{each}]" for each in levels[:-1]],
    ),
}
