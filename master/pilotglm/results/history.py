"""Where a fit came from, and how it differs from the earlier fit that it repeats."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from pilotglm.estimation.setup.pooling import ShardSummary
from pilotglm.formula.tokens import without_comments
from pilotglm.options import FitOptions
from pilotglm.results.record import Change, Record
from pilotglm_common import __version__
from pilotglm_common.errors import UsageError
from pilotglm_common.flags import declared
from pilotglm_common.message_text import as_time, listed
from pilotglm_common.messages import Notice
from pilotglm_worker.reading.text.options import TextOptions

_NEVER_NONE = ("formula", "family", "data", "exchange", "table")  # for these, None means not given
# The saved options that make no sense once the first is changed.
_DISPLACES = {
    "family": ("link", "power", "theta", "ties"),
    "penalty": ("select",),
    "select": ("penalty", "l1_ratio"),
    "pilot_size": ("pilot_fraction",),
    "pilot_fraction": ("pilot_size",),
}


def provenance_of(shards: Sequence[ShardSummary], fit_id: str, table: str | None) -> dict[str, Any]:
    """A shard lists no file if it is in memory, withholds their names, or runs version 0.1.0."""

    def described(shard: ShardSummary) -> dict[str, Any]:
        found: dict[str, Any] = {"name": shard.name, "files": [], "snapshots": []}
        for name, rows, modified, snapshot in shard.sources:
            own = {"name": name, "rows": rows, "modified": as_time(modified)}
            own |= {"snapshot": snapshot} if snapshot else {}
            found["snapshots" if snapshot else "files"].append(own)
        return found

    return {
        "version": __version__,
        "time": as_time(time.time()),
        "fit_id": fit_id,
        "table": table,
        "shards": list(map(described, shards)),
    }


def compared(record: Record, earlier: Record) -> Record:
    """Adds the changes. Under the same formula, a lost coefficient is a sign of lost rows."""
    changes = tuple(_changes_since(earlier, record))
    names = set(record.design.names)
    lost = [x.name for x in changes if x.before is not None and x.name not in names]
    is_explained = any(each.code == "new-reference" for each in record.warnings)
    if not lost or is_explained or record.figures.formula != earlier.figures.formula:
        return replace(record, changes=changes)
    message = (
        f"The earlier fit had {listed(lost, 5)}, and this one does not. Either no row has that "
        "level now, or the column's type has changed."
    )
    warnings = (*record.warnings, Notice("lost-coefficient", message))
    return replace(record, changes=changes, warnings=warnings)


def _changes_since(earlier: Record, record: Record) -> Iterator[Change]:
    before = {each.name: each.estimate for each in earlier.coefficients[earlier.design.hidden :]}
    for name, estimate, std_error, *_ in record.coefficients[record.design.hidden :]:
        was, moved = before.pop(name, None), None
        if was is not None and estimate is not None and std_error:
            moved = (estimate - was) / std_error
        yield Change(name, was, estimate, moved)
    yield from (Change(name, was, None, None) for name, was in before.items())


def offset_term(offset: str | None) -> str:
    """What `--offset` adds to the formula."""
    return "" if offset is None else f" + offset({without_comments(offset)})"


def repeating(record: Record, given: dict[str, Any]) -> dict[str, Any]:
    """The keywords that make this fit again, with those `given` in the place of its own.

    An empty text clears an option.
    """
    given = {k: x for k, x in given.items() if x is not None or k not in _NEVER_NONE}
    saved = dict(_inferred_options(record) if record.options is None else record.options)
    of_files = {each.keyword for each in declared(TextOptions)}
    for name in saved.keys() - of_files - {each.keyword for each in declared(FitOptions)}:
        raise UsageError(f"The earlier fit has the option {name!r}. Upgrade pilotglm to repeat it.")
    saved["formula"] = record.selected.full_formula if record.selected else record.figures.formula
    if saved["formula"].endswith(added := offset_term(saved.get("offset"))):
        saved["formula"] = saved["formula"].removesuffix(added)
    else:  # the formula was written anew, and holds it
        del saved["offset"]
    if not given.keys() & {"data", "exchange"} and (
        table := (record.provenance or {}).get("table")
    ):
        saved["table"] = table
    changed = (name for name in given if name in _DISPLACES and given[name] != saved.get(name))
    gone = {other for name in changed for other in _DISPLACES[name]}
    gone |= set() if "data" in given else of_files
    found = {k: x for k, x in saved.items() if k not in gone} | given
    return {k: x for k, x in found.items() if k == "data" or x not in ("", [""], ("",))}


def _inferred_options(record: Record) -> dict[str, Any]:
    """Version 0.1.0 saved no options, but its results show those that change the answer."""
    model, figures, penalised = record.model, record.figures, record.penalised
    found = {
        "family": model.family.name,
        "link": model.family.link_name,
        "power": model.family.power,
        "theta": None if figures.theta_std_error else model.family.theta,
        "weights": model.weights and model.weights.label,
        "where": model.where and model.where.label,
        "tests": [each.hypothesis for each in record.tests[1:]],
        "cov": "model" if figures.cov == "clustered" else figures.cov,
        "cluster": [each.column for each in record.clusters],
        "penalty": penalised and (penalised.criterion or penalised.penalty),
        "l1_ratio": penalised and penalised.l1_ratio,
        "select": record.selected and record.selected.criterion,
        "max_rounds": 25 if figures.rounds > 2 and figures.method == "corrected" else None,
        "method": figures.method,
        "sampling": figures.sampling,
        "seed": figures.seed,
    }
    return {name: value for name, value in found.items() if value is not None}
