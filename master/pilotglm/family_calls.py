"""A family as R or statsmodels calls it, such as `binomial(link = "probit")`."""

import re
from typing import Any

from pilotglm_common.errors import UsageError

_CALL = re.compile(r"\s*(?:\w+::|(?:\w+\.)*families\.)?([\w. -]+?)\s*\((.*)\)\s*", re.S)
_LINK_CLASS = re.compile(r"(?:\w+\.)*(\w+)\(\s*\)")
_BY_POSITION = {"negative.binomial": ("theta", "link"), "tweedie": ("var.power", "link.power")}
_KEYWORDS = {"link": "link", "theta": "theta", "var.power": "power", "var_power": "power"}
_POWER_LINKS = {0: "log", 1: "identity", -1: "inverse", -2: "1/mu^2", 0.5: "sqrt"}
_CLASS_LINKS = {"inversepower": "inverse", "inversesquared": "1/mu^2"}


def parse_family(text: object) -> dict[str, Any]:
    """The options that it stands for. There are none for a plain name."""
    if not isinstance(text, str) or not (called := _CALL.fullmatch(text)):
        return {}
    name, found = called[1], dict[str, Any](family=called[1])
    if name == "NegativeBinomial":  # statsmodels fixes its alpha, which is 1 / theta
        found["theta"] = 1.0
    by_position = iter(_BY_POSITION.get(name, ("link",)))
    for argument in filter(str.strip, called[2].split(",")):
        key, _, value = (x.strip().strip("\"'") for x in argument.rpartition("="))
        try:
            found |= _option(key or next(by_position), value)
        except (LookupError, ValueError, ArithmeticError, StopIteration):
            raise UsageError(
                f"Cannot read {argument.strip()!r} in --family {text!r}. Give the family's name "
                "alone, with --link, --theta or --power."
            ) from None
    if name == "tweedie" and "power" in found and "link" not in found:
        raise UsageError(
            f"--family {text!r} has the link 1 - var.power in R, which is seldom meant. For the "
            "log link, add link.power = 0."
        )
    return found


def _option(key: str, value: str) -> dict[str, Any]:
    if key == "link.power":
        return {"link": _POWER_LINKS[float(value)]}
    if key == "alpha":
        return {"theta": 1 / float(value)}
    if _KEYWORDS[key] != "link":
        return {_KEYWORDS[key]: float(value)}
    if named := _LINK_CLASS.fullmatch(value):
        value = named[1].lower().replace("_", "")
    return {"link": _CLASS_LINKS.get(value, value)}
