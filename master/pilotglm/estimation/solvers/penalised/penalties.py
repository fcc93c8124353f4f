"""What a penalty adds to half the deviance."""

from dataclasses import dataclass

import numpy as np

from pilotglm_common.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Penalty:
    """sum(kinks |b| + ridges b^2 / 2). A coefficient with an infinite kink stays at zero."""

    kinks: Floats
    ridges: Floats

    def value(self, point: Floats) -> float:
        on = point != 0
        return float(self.kinks[on] @ np.abs(point[on]) + self.ridges @ np.square(point) / 2)

    def change(self, point: Floats, other: Floats) -> float:
        """Without the rounding of two large values."""
        moved = point != other
        grown = np.abs(other[moved]) - np.abs(point[moved])
        squares = (other - point) * (other + point)
        return float(self.kinks[moved] @ grown + self.ridges @ squares / 2)


def elastic_net(strength: float, l1_ratio: float, spreads: Floats, weight: float) -> Penalty:
    """glmnet's, on columns of these standard deviations. One with none goes free."""
    total = strength * weight
    return Penalty(total * l1_ratio * spreads, total * (1 - l1_ratio) * np.square(spreads))
