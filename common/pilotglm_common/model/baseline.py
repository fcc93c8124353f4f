"""A fitted Cox model's cumulative baseline hazard, which is a step function in each stratum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pilotglm_common.model.event_times import without_noise
from pilotglm_common.numerics.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Baseline:
    """Its steps are in order of stratum and time. A stratum's last is the end of its follow-up."""

    strata: Floats  # their numbers
    times: Floats
    cumulative: Floats
    discounts: Floats  # what an event misses of its own step, since tied events leave one by one
    centre: float  # the linear predictor of the row whose hazard this is
    spread: float  # about the standard deviation of the linear predictor

    def is_sound(self) -> bool:
        arrays = self.strata, self.times, self.cumulative, self.discounts
        if len({len(x) for x in arrays}) > 1 or not len(self.times) or not self.spread > 0:
            return False
        steps, rises, gains = map(np.diff, arrays[:3])
        is_ordered = ((steps > 0) | ((steps == 0) & (rises >= 0) & (gains >= 0))).all()
        return bool(is_ordered and np.isfinite(np.r_[*arrays, self.centre, self.spread]).all())

    def at(self, strata: Indices, times: Floats, is_event: Floats | float = 0.0) -> Floats:
        """Past the end of a stratum's follow-up, it stays as it was."""
        last = np.searchsorted(self._steps, strata + 1j * times, "right") - 1
        found = self.cumulative[last] - self.discounts[last] * is_event * (
            self.times[last] == times
        )
        return np.where((last >= 0) & (self.strata[last] == strata), found, 0.0)

    def survival(self, eta: Floats, strata: Indices, time: float) -> Floats:
        """It is not known past the end of the stratum's follow-up."""
        distinct, places = np.unique(strata, return_inverse=True)
        time = without_noise(np.array([time]))[0]
        hazards = self.at(distinct, np.full(len(distinct), time))
        first = np.searchsorted(self._steps, distinct + 1j * time)
        hazards[np.append(self.strata, -1)[first] != distinct] = np.nan
        return np.exp(-hazards[places] * np.exp(eta - self.centre))

    def quantile(self, eta: Floats, strata: Indices, share: float) -> Floats:
        """The first time by which that share has had the event, if the follow-up reaches it."""
        needed = np.minimum(-np.log1p(-share) * np.exp(self.centre - eta), 1e300)
        first = np.searchsorted(self.strata + 1j * self.cumulative, strata + 1j * needed)
        is_reached = np.append(self.strata, -1)[first] == strata
        return np.where(is_reached, self.times.take(first, mode="clip"), np.nan)

    @cached_property
    def _steps(self) -> np.ndarray:
        """Complex numbers sort by their real parts, and then by their imaginary ones."""
        return self.strata + 1j * self.times
