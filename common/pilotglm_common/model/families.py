"""A family: a distribution with its link, as a user chooses them."""

import functools
import math
from dataclasses import dataclass

from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import suggestion
from pilotglm_common.model.distributions import DISTRIBUTIONS, Distribution
from pilotglm_common.model.links import LINK_ALIASES, LINKS, Link

_PARAMETERS = {"power": "tweedie", "theta": "negative-binomial"}


@dataclass(frozen=True)
class Family:
    """A distribution with its link, by name: small enough to send, and to store in JSON."""

    name: str
    link_name: str
    power: float | None = None
    theta: float | None = None

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def distribution(self) -> Distribution:
        return _distribution(self.name, self.power, self.theta)

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information equals the expected."""
        return self.link_name == self.distribution.canonical_link

    @property
    def is_quadratic(self) -> bool:
        """Whether one Newton step from anywhere is exact."""
        return self.is_canonical and self.link_name == "identity"

    @property
    def is_bounded(self) -> bool:
        return self.eta_range != (-math.inf, math.inf)

    @property
    def eta_range(self) -> tuple[float, float]:
        """The open interval of linear predictors that give a valid mean."""
        if self.distribution.is_binomial:
            bounded = {"log": (-math.inf, 0.0), "identity": (0.0, 1.0)}
            return bounded.get(self.link_name, (-math.inf, math.inf))
        signed = self.link_name in ("identity", "inverse") and not self.distribution.positive_mean
        return (-math.inf if signed or self.link_name == "log" else 0.0, math.inf)


def family_named(name: str) -> str:
    known = {each.replace("-", ""): each for each in DISTRIBUTIONS}
    known["normal"] = "gaussian"
    spelled = "".join(c for c in str(name).lower() if c not in "-_. ")
    if spelled not in known:
        raise UsageError(f"Unknown family {name!r}. {suggestion(str(name), DISTRIBUTIONS)}")
    return known[spelled]


def choose_family(
    name: str, link: str | None = None, power: float | None = None, theta: float | None = None
) -> Family:
    """Validate a user's choice, and fill in the default link."""
    name = family_named(name)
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
