"""A family: a distribution with its link, as a user chooses them."""

import functools
import math
from dataclasses import dataclass
from importlib import import_module
from typing import ClassVar

import numpy as np

from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import suggestion
from pilotglm_common.model import likelihoods
from pilotglm_common.model.distributions import DISTRIBUTIONS, Distribution, Support, Totals
from pilotglm_common.model.likelihoods import LIKELIHOODS
from pilotglm_common.model.links import LINK_ALIASES, LINKS, Link
from pilotglm_common.numerics.arrays import AnyArray, Floats

TIES = ("efron", "breslow")
_PARAMETERS = {"power": "tweedie", "theta": "negative-binomial"}


@dataclass(frozen=True)
class Family:
    """A distribution with its link, by name: small enough to send, and to store in JSON.

    The rest of the program asks a family questions. Only the kernel's loops use its `distribution`.
    """

    name: str
    link_name: str
    power: float | None = None
    theta: float | None = None
    censoring: str = ""  # of a `Surv` response: one of the `censorings`
    ties: str = ""  # of a Cox model: one of `TIES`

    is_glm: ClassVar[bool] = True  # or else it is a `Likelihood` of several predictors
    response_kind: ClassVar[str] = "numbers"  # or "levels", "counts" or "times"
    is_concave: ClassVar[bool] = True  # at least by its expected information
    least_deviance: ClassVar[float] = 0.0
    censorings: ClassVar[tuple[str, ...]] = ("",)  # "counting" is right censoring with late entry
    has_risk_sets: ClassVar[bool] = False

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def distribution(self) -> Distribution:
        return _distribution(self.name, self.power, self.theta)

    # The response.

    @property
    def support(self) -> Support:
        return self.distribution.support

    @property
    def edges(self) -> tuple[float, ...]:
        """The responses that a mean can approach but not reach, as a count of zero is."""
        return self.support.edges

    @property
    def counts_events(self) -> bool:
        """Whether the response may be a factor, a boolean, or `cbind(successes, failures)`."""
        return self.distribution.is_binomial

    @property
    def takes_levels(self) -> bool:
        """Whether the response may be a factor."""
        return self.counts_events

    @property
    def predicts_probabilities(self) -> bool:
        return self.distribution.is_binomial

    @property
    def needs_positive_mean(self) -> bool:
        """It is false only for a Gaussian whose link is defined on both sides of zero."""
        return self.distribution.positive_mean or self.link_name not in ("identity", "inverse")

    # The likelihood.

    @property
    def has_dispersion(self) -> bool:
        """Whether the dispersion is estimated. Otherwise it is 1."""
        return self.distribution.estimates_dispersion

    @property
    def variance_power(self) -> float:
        """The variance is the mean to this power, at least where the mean is small."""
        return self.distribution.power

    def dispersion(self, pearson: float, freedom: float) -> float:
        """Pearson's estimate, or 1. It is NaN with no residual degrees of freedom."""
        if not self.has_dispersion:
            return 1.0
        return max(pearson, 0.0) / freedom if freedom > 0 else math.nan

    def constant(
        self, y: AnyArray, weights: Floats | None, frequencies: Floats | None = None
    ) -> float:
        """The part of these rows' log-likelihood that no coefficient changes. y is as stored.

        The weights are multiplied by any frequencies already.
        """
        repeated = self.distribution.repeated_constant
        if repeated is None or weights is None or frequencies is None:
            return self.distribution.constant(y, weights)
        return repeated(y, weights / frequencies, frequencies)

    def log_likelihood(self, deviance: float, totals: Totals) -> float:
        """As R reports it. It is NaN for a quasi family, and where a dispersion would be zero."""
        if self.has_dispersion and not 0 < deviance < math.inf:
            return math.nan
        return self.distribution.log_likelihood(deviance, totals)

    def size_of(self, deviance: float, weight: float) -> float:
        """What counts as a large change in a deviance, for rows of that total weight."""
        return deviance

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information equals the expected."""
        return self.link_name == self.distribution.canonical_link

    @property
    def is_quadratic(self) -> bool:
        """Whether one Newton step from anywhere is exact."""
        return self.is_canonical and self.link_name == "identity"

    # The linear predictor.

    @property
    def is_log_linear(self) -> bool:
        """Whether the mean is exp(eta) for any eta, as a probability's cannot be."""
        return self.link_name == "log" and not self.predicts_probabilities

    @property
    def is_multiplicative(self) -> bool:
        """Whether it is also a GLM whose variance is exactly a power of the mean."""
        return self.is_glm and self.is_log_linear and self.distribution.log_terms is None

    @property
    def growth(self) -> float | None:
        """The rate at which every row's observed information grows with eta, if all have one."""
        if self.is_log_linear and self.distribution.log_terms is None:
            return {1.0: 1.0, 2.0: -1.0}.get(self.variance_power)
        return 0.0 if self.is_quadratic else None

    @property
    def eta_range(self) -> tuple[float, float]:
        """The open interval of linear predictors that give a valid mean."""
        if self.predicts_probabilities:
            bounded = {"log": (-math.inf, 0.0), "identity": (0.0, 1.0)}
            return bounded.get(self.link_name, (-math.inf, math.inf))
        return (
            0.0 if self.needs_positive_mean and self.link_name != "log" else -math.inf,
            math.inf,
        )

    @property
    def allows_no_exposure(self) -> bool:
        """Whether an offset of minus infinity gives a mean of zero."""
        return self.eta_range[0] == -math.inf and not self.link.is_power

    @property
    def is_bounded(self) -> bool:
        return self.eta_range != (-math.inf, math.inf)

    def units(self, eta: Floats) -> Floats | float:
        """About how far each predictor must move to change its row's information greatly."""
        return np.abs(eta) if self.link.is_power else 1.0

    def slacks(self, eta: Floats) -> dict[float, Floats]:
        """How far inside each bound these predictors are, by the sign of the way inward."""
        ends = zip((1.0, -1.0), self.eta_range, strict=True)
        return {sign: sign * (eta - end) for sign, end in ends if math.isfinite(end)}

    @property
    def unbounded_link(self) -> str:
        """The link to suggest in place of one with a bound."""
        return "logit" if self.predicts_probabilities else "log"

    @property
    def limits_at_infinity(self) -> list[float]:
        """The means that are approached only as eta runs off. Separation needs one."""
        limits = np.array(self.edges if self.distribution.positive_mean else [0.0])
        with np.errstate(divide="ignore"):
            return list(limits[np.isinf(self.link.eta(limits))])

    @property
    def may_separate(self) -> bool:
        return bool(self.limits_at_infinity)


def family_named(name: str) -> str:
    names = [*DISTRIBUTIONS, *LIKELIHOODS]
    known = {each.replace("-", ""): each for each in names}
    known["normal"] = "gaussian"
    spelled = "".join(c for c in str(name).lower() if c not in "-_. ")
    if spelled not in known:
        raise UsageError(f"Unknown family {name!r}. {suggestion(str(name), names)}")
    return known[spelled]


def choose_family(
    name: str, link: str | None = None, power: float | None = None, theta: float | None = None
) -> Family:
    """Validate a user's choice, and fill in the default link."""
    if (name := family_named(name)) in LIKELIHOODS:
        module, kind = LIKELIHOODS[name]
        found: Family = getattr(import_module(f"{likelihoods.__name__}.{module}"), kind).chosen(
            name, link, power, theta
        )
        return found
    for flag, value in (("power", power), ("theta", theta)):
        owner = _PARAMETERS[flag]
        if value is None and name == owner:
            raise UsageError(f"The {name} family needs --{flag}.")
        if value is not None and name != owner:
            raise UsageError(f"--{flag} belongs to the {owner} family, not to {name}.")
    distribution = _distribution(name, power, theta)
    link = distribution.default_link if link is None else LINK_ALIASES.get(link, link)
    binomial = distribution.is_binomial
    usable = [each.name for each in LINKS.values() if (each.tails if binomial else each.slopes)]
    if link not in usable:
        raise UsageError(f"The {name} family has no link {link!r}. Use {', '.join(usable)}.")
    return Family(name, link, power, theta)


@functools.lru_cache(maxsize=64)
def _distribution(name: str, power: float | None, theta: float | None) -> Distribution:
    return DISTRIBUTIONS[name](*(float(each) for each in (power, theta) if each is not None))
