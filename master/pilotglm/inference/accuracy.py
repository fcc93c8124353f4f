"""How far what is reported may be from what the exact MLE would give."""

from dataclasses import dataclass, field, replace

import numpy as np

from pilotglm.estimation.solvers.theta import ThetaFit
from pilotglm.inference.tolerances import EXACT_SHARE, MOST_DISTANCE, MOST_RELATIVE_ERROR
from pilotglm_common.numerics.arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Accuracy:
    """A relative error is one standard deviation of the error, as a share of the quantity."""

    # For each of the user's coefficients, likely values of estimate - MLE in standard errors.
    distances: Floats
    dispersion: float = 0.0  # its relative error
    theta: ThetaFit | None = None  # if it was estimated
    # The relative error of each coefficient's standard error, which is zero unless it was examined.
    std_errors: Floats | float = 0.0
    buckets: Floats | float = 0.0  # the same, from clusters that share sums; no round cures it
    poorly_sampled: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    step: float = 0.0  # the estimate's distance from the point of expansion, in standard errors

    @property
    def worst_std_error(self) -> float:
        return float(np.max(self.std_errors, initial=self.theta.rough if self.theta else 0))

    def worst(self, among: Mask | slice = slice(None)) -> tuple[float, float]:
        """The median and the 95% point of the worst coefficient's distance."""
        worst = np.sort(np.abs(self.distances[among]).max(axis=0, initial=0))
        return float(worst[len(worst) // 2]), float(worst[len(worst) * 19 // 20])

    def among(self, columns: Indices) -> "Accuracy":
        """For only these coefficients."""
        whole = np.zeros(len(self.distances))
        errors, buckets = ((whole + x)[columns] for x in (self.std_errors, self.buckets))
        poor = np.flatnonzero(np.isin(columns, self.poorly_sampled))
        own = replace(self, distances=self.distances[columns], poorly_sampled=poor)
        return replace(own, std_errors=errors, buckets=buckets)

    @property
    def is_exact(self) -> bool:
        """A poor sample vouches for nothing, so then the whole step must be negligible."""
        step = self.step if len(self.poorly_sampled) else 0
        distance = np.max([self.worst()[1], step, 2 * self.theta.error if self.theta else 0])
        relative = 2 * np.maximum(self.worst_std_error, self.dispersion)
        shares = np.array([distance / MOST_DISTANCE, relative / MOST_RELATIVE_ERROR])
        return bool((shares <= EXACT_SHARE).all())


def in_std_errors(moves: Floats, std_errors: Floats) -> Floats:
    """Columns of moves in the user's coefficients. One with no standard error has no distance."""
    measured = std_errors > 0
    found = moves / np.where(measured, std_errors, 1)[:, None]
    found[~measured] = 0
    return found


def largest_move(move: Floats, std_errors: Floats) -> float:
    """The most standard errors by which any coefficient moves."""
    return float(np.abs(in_std_errors(move[:, None], std_errors)).max(initial=0))
