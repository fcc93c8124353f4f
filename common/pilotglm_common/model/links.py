"""Link functions: the mean as a function of the linear predictor, and its derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.from_scipy import special

# Within this, exp(eta)^5 is finite, so no variance function or squared score overflows. The first
# release went no further.
LOG_RANGE = 100.0


class Tails(NamedTuple):
    """A probability and its complement together, so that neither tail is found by subtraction."""

    log_mu: Floats
    log_rest: Floats  # log(1 - mu)
    rise: Floats  # mu' / mu
    fall: Floats  # mu' / (1 - mu)
    bend: Floats | float  # mu'' / mu'


@dataclass(frozen=True)
class Link:
    name: str
    eta: Callable[[Floats], Floats]  # of mu
    mu: Callable[[Floats], Floats]  # of eta
    # (mu', mu''/mu') as functions of mu, for every family but the binomial.
    slopes: Callable[[Floats], tuple[Floats | float, Floats | float]] | None = None
    # Of eta, for the binomial.
    tails: Callable[[Floats], Tails] | None = None

    @property
    def is_power(self) -> bool:
        """Whether eta is a power of the mean, and so has its units."""
        return bool(self.slopes) and self.eta(np.ones(1))[0] == 1


def _logit_tails(eta: Floats) -> Tails:
    shared = np.log1p(np.exp(-np.abs(eta)))
    log_mu, log_rest = np.minimum(eta, 0) - shared, -np.maximum(eta, 0) - shared
    mu, rest = np.exp(log_mu), np.exp(log_rest)
    return Tails(log_mu, log_rest, rest, mu, rest - mu)


def _probit_tails(eta: Floats) -> Tails:
    # The curvature is a difference of two terms near eta, and past this has no digits left.
    eta = np.clip(eta, -1e6, 1e6)
    mills = special("erfcx")(np.abs(eta) / math.sqrt(2)) * math.sqrt(math.pi / 2)
    log_density = -0.5 * (eta * eta + math.log(2 * math.pi))
    density = np.exp(log_density)
    logs = np.array([log_density + np.log(mills), np.log1p(-density * mills)])
    ratios = np.array([1 / mills, density / (1 - density * mills)])
    (log_mu, log_rest), (rise, fall) = (np.where(eta < 0, x, x[::-1]) for x in (logs, ratios))
    return Tails(log_mu, log_rest, rise, fall, -eta)


def _probit(mu: Floats) -> Floats:
    return np.asarray(special("ndtri")(mu))


def _cloglog_tails(eta: Floats) -> Tails:
    # Below -700 the hazard underflows; above 30, 1 - hazard starts to lose the 1.
    near = np.clip(eta, -700, 30)
    hazard = np.exp(near)
    log_mu = _log_one_minus_exp(-hazard)
    rise = np.exp(near - hazard - log_mu)
    return Tails(np.where(eta < near, eta, log_mu), -hazard, rise, hazard, 1 - hazard)


def _log_tails(eta: Floats) -> Tails:
    log_rest = _log_one_minus_exp(eta)
    return Tails(eta, log_rest, np.ones_like(eta), np.exp(eta - log_rest), 1.0)


def _identity_tails(eta: Floats) -> Tails:
    return Tails(np.log(eta), np.log1p(-eta), 1 / eta, 1 / (1 - eta), 0.0)


def _log_one_minus_exp(x: Floats) -> Floats:
    """log(1 - exp(x)) for x < 0. Each form is accurate on one side of -1."""
    return np.where(x > -1, np.log(-np.expm1(x)), np.log1p(-np.exp(np.minimum(x, -1))))


def _probability(name: str, eta: Callable[[Floats], Floats], tails: Callable[..., Tails]) -> Link:
    return Link(name, eta, lambda eta: np.exp(tails(eta).log_mu), tails=tails)


LINKS = {
    link.name: link
    for link in (
        _probability("logit", lambda mu: np.log(mu) - np.log1p(-mu), _logit_tails),
        _probability("probit", _probit, _probit_tails),
        _probability("cloglog", lambda mu: np.log(-np.log1p(-mu)), _cloglog_tails),
        Link("log", np.log, np.exp, lambda mu: (mu, 1.0), _log_tails),
        Link("identity", lambda mu: mu, lambda eta: eta, lambda _: (1.0, 0.0), _identity_tails),
        Link("inverse", np.reciprocal, np.reciprocal, lambda mu: (-mu * mu, -2 * mu)),
        Link(
            "1/mu^2",
            lambda mu: 1 / (mu * mu),
            lambda eta: 1 / np.sqrt(eta),
            lambda mu: (-0.5 * mu * mu * mu, -1.5 * mu * mu),
        ),
        Link("sqrt", np.sqrt, np.square, lambda mu: (2 * np.sqrt(mu), 1 / np.sqrt(mu))),
    )
}

# Spellings that need no quoting in a shell.
LINK_ALIASES = {"inverse-squared": "1/mu^2", "inverse-square": "1/mu^2"}
