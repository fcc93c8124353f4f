"""What the user asked for, checked once for the command line and Python alike."""

import math
import numbers
from collections.abc import Collection
from dataclasses import dataclass

from pilotglm_common.errors import UsageError
from pilotglm_common.messages import Sampling
from pilotglm_common.model.families import Family

METHODS = ("corrected", "one-step", "pilot", "global", "one-shot", "csl")


@dataclass(frozen=True)
class FitOptions:
    formula: str
    family: Family
    weights: str | None
    tests: tuple[str, ...]
    anova: bool
    method: str
    sampling: str
    pilot_size: int | None
    pilot_fraction: float | None
    seed: int
    max_rounds: int | None
    cov: str

    def __post_init__(self) -> None:
        if not all(
            isinstance(text, str) for text in (self.formula, self.weights or "", *self.tests)
        ):
            raise UsageError("The formula, each test and the name of the weights must be text.")
        check_choice("method", self.method, METHODS)
        check_choice("sampling", self.sampling, ("guarded", "simple"))
        check_choice("cov", self.cov, ("model", "robust"))
        check_whole("seed", self.seed, 0)
        check_whole("pilot-size", self.pilot_size, 1)
        check_whole("max-rounds", self.max_rounds, 2)
        if self.pilot_fraction is not None:
            check_positive("pilot-fraction", self.pilot_fraction, 1)
            if self.pilot_size is not None:
                raise UsageError("Give --pilot-size or --pilot-fraction, not both.")
        if (self.max_rounds or 2) > 2 and self.method not in ("corrected", "global"):
            raise UsageError(
                f"--max-rounds seeks the exact MLE, which --method {self.method} is not."
            )

    @property
    def robust(self) -> bool:
        return self.cov == "robust"

    def plan(self, shards: int) -> Sampling:
        size = None if self.pilot_size is None else int(self.pilot_size)
        return Sampling(
            self.sampling == "guarded", size, self.pilot_fraction, int(self.seed), shards
        )


def check_choice(flag: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise UsageError(f"--{flag} must be one of {', '.join(choices)}; it is {value!r}.")


def check_whole(flag: str, value: object, least: int) -> None:
    if value is not None and not (
        isinstance(value, numbers.Integral) and least <= int(value) < 2**63
    ):
        raise UsageError(f"--{flag} must be a whole number, {least} or more; it is {value!r}.")


def check_positive(flag: str, value: object, most: float = math.inf) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) <= most):
        bound = f" and at most {most:g}" if most < math.inf else ""
        raise UsageError(f"--{flag} must be above 0{bound}; it is {value!r}.")
