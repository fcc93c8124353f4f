"""What round 1 learns of a Cox model's times, from which the master chooses where to sum."""

from typing import NamedTuple

import numpy as np

from pilotglm_common.model.cluster_keys import hashed
from pilotglm_common.numerics.arrays import Floats

_NOISE_BITS = 12  # times that differ only in these last bits are tied, as coxph's timefix has it
AT_EACH_END = 8  # one over the share of the times that are kept there


def without_noise(times: Floats) -> Floats:
    bits = times.view(np.int64) + (1 << _NOISE_BITS - 1)
    return np.asarray((bits & -(1 << _NOISE_BITS)).view(np.float64) + 0.0)


class EventTimes(NamedTuple):
    """The distinct times of events. Of too many, the first, the last and a sample of the rest.

    The sample goes by a hash, so it is the same however the rows are split.
    """

    most: int = 0
    values: Floats = np.zeros(0)  # ascending

    @classmethod
    def of(cls, most: int, times: Floats) -> "EventTimes":
        values, ends = np.unique(times), most // AT_EACH_END
        if len(values) <= most:
            return cls(most, values)
        hashes = hashed(values.view(np.uint64))
        kept = hashes <= np.partition(hashes, most - 1)[most - 1]
        kept[:ends] = kept[len(values) - ends :] = True
        return cls(most, values[kept])

    def merged(self, other: "EventTimes") -> "EventTimes":
        if not (len(self.values) and len(other.values)):
            return self if len(self.values) else other
        return self.of(self.most, np.concatenate([self.values, other.values]))
