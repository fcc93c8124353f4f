"""What differs between two recordings of one fit."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.changes.recording import Snapshot
from pilotglm_common.numerics.arrays import Floats

_MOVED = 0.01  # standard errors


def differences(old: Snapshot, new: Snapshot, exact: Callable[[], Snapshot]) -> Iterator[str]:
    """Each begins with its kind. `exact` fits all rows, to judge an estimate that moved."""
    if "error" in old or "error" in new:
        if len({each.get("error", "").partition(":")[0] for each in (old, new)}) > 1:
            yield f"error: {old.get('error')} -> {new.get('error')}"
        return
    if (moved := _distance(new, old)) > _MOVED:
        truth = exact()
        before, after = (_distance(each, truth) for each in (old, new))
        kind = "closer" if after <= before else "further"
        yield f"{kind}: moved {moved:.2g} SE, from {before:.2g} to {after:.2g} off the exact fit"
    for name, (before, after) in {
        "standard errors": (_column(x, "std_error") for x in (old, new)),
        "deviances": ([x["deviance"], x["null_deviance"], x["dispersion"]] for x in (old, new)),
        "tests": ([5 + (t["statistic"] or 0) for t in x["tests"]] for x in (old, new)),
    }.items():
        if not _are_close(before, after, 2e-3):
            yield f"{name}: {np.array(before)[:6]} -> {np.array(after)[:6]}"
    was, now = ({x["code"] for x in each["warnings"]} for each in (old, new))
    yield from (f"warning lost: {code}" for code in was - now)
    yield from (f"warning gained: {code}" for code in now - was)
    for name, (before, after) in {
        "rounds": (x["rounds"] for x in (old, new)),
        "exact": (x["accuracy"]["exact"] for x in (old, new)),
        "formula": (x["formula"] for x in (old, new)),
    }.items():
        if before != after:
            yield f"{name}: {before} -> {after}"
    for number, (a, b) in enumerate(zip(old["requests"], new["requests"], strict=False), 2):
        if a["shape"] != b["shape"] or not _are_close(a["numbers"], b["numbers"], 1e-6):
            yield f"{'points' if a['shape'] == b['shape'] else 'request'}: in round {number}"
            break


def _column(fit: Snapshot, name: str) -> Floats:
    return np.array([each[name] for each in fit["coefficients"]], float)


def _distance(fit: Snapshot, other: Snapshot) -> float:
    """In the other's standard errors. A penalised fit has none, so a rough one stands in."""
    if "error" in other or fit["formula"] != other["formula"]:
        return math.inf
    gaps = _column(fit, "estimate") - _column(other, "estimate")
    errors = _column(other, "std_error")
    if np.isnan(errors).all() and other.get("penalty"):
        errors = (1e-3 + np.abs(_column(other, "estimate"))) / math.sqrt(other["rows"])
    with np.errstate(all="ignore"):
        found = float(np.nan_to_num(np.abs(gaps / errors)).max(initial=0))
    if error := other.get("theta_std_error"):
        found = max(
            found, abs(other["theta"] / (fit["theta"] or math.inf) - 1) * other["theta"] / error
        )
    return found


def _are_close(old: object, new: object, share: float) -> bool:
    a, b = np.array(old, float), np.array(new, float)
    return a.shape == b.shape and np.allclose(a, b, share, 1e-12, equal_nan=True)
