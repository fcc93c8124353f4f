"""Where a fit came from, and how it differs from the earlier fit that it repeats."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

from pilotglm.estimation.setup.pooling import ShardSummary
from pilotglm.options import FitOptions
from pilotglm.results.record import Change, Record
from pilotglm_common import __version__
from pilotglm_common.errors import UsageError
from pilotglm_common.flags import declared
from pilotglm_common.message_text import as_time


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


def changes_since(earlier: Record, record: Record) -> Iterator[Change]:
    before = {each.name: each.estimate for each in earlier.coefficients}
    for name, estimate, std_error, *_ in record.coefficients:
        was, moved = before.pop(name, None), None
        if was is not None and estimate is not None and std_error:
            moved = (estimate - was) / std_error
        yield Change(name, was, estimate, moved)
    yield from (Change(name, was, None, None) for name, was in before.items())


def keywords_of(record: Record) -> dict[str, Any]:
    """The formula and the options that would make this fit again."""
    formula = record.selected.full_formula if record.selected else record.figures.formula
    options = _inferred_options(record) if record.options is None else record.options
    for name in options.keys() - {each.keyword for each in declared(FitOptions)}:
        raise UsageError(f"The earlier fit has the option {name!r}. Upgrade pilotglm to repeat it.")
    return {**options, "formula": formula}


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
