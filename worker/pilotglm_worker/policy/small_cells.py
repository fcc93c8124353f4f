"""`--min-cell`: refuses sums that single out a few rows. The master is never told which."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm_common.evaluation.messages import Scores
from pilotglm_common.evaluation.tabulation import Tabulated
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import Column
from pilotglm_common.model.factors import level_name
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.model import Model
from pilotglm_common.model.uses import Role
from pilotglm_worker.policy.refusal import RefusalError
from pilotglm_worker.policy.subcells import Subcell
from pilotglm_worker.policy.tallies import Tallies, cluster_named, complete_rows_excluded
from pilotglm_worker.scanning.model_rows import ModelRows

ROWS_A_COEFFICIENT = 3
WITHHELD = "withheld-counts"
_MOST_NAMED = 10


class _Small(NamedTuple):
    what: str  # in the request's words alone
    remedy: str
    detail: str


def check_cells(rows: ModelRows, design: Design, tallies: Tallies, least: int) -> None:
    """`tallies` are of those rows in that design."""
    model, census = rows.model, tallies.census
    checks = (
        _subsets(rows, census, least),
        _levels(model, design, census, least),
        _numbers(tallies, least),
        _clusters(rows, tallies, least),
        _ranked(model, tallies, least),
    )
    _refuse_any(itertools.chain(*checks), least)
    coefficients = sum(_columns(design, t, census) for t in range(len(design.terms)) if census.rows)
    if least > 1 and ROWS_A_COEFFICIENT * coefficients > census.rows:
        raise RefusalError(
            f"The site's --min-cell forbids this: it has fewer than {ROWS_A_COEFFICIENT} rows for "
            "each of the model's coefficients. Drop terms, or leave the site out.",
            f"--min-cell {least} forbids this: {coefficients:,} coefficients need "
            f"{ROWS_A_COEFFICIENT * coefficients:,} rows, and there are {census.rows:,}.",
        )


def check_scores(rows: ModelRows, scores: Scores, least: int) -> None:
    _refuse_any(_subsets(rows, scores.census, least), least)
    _refuse_any(_outcomes(rows.model.response.label, scores, least), least)


def check_tabulated(rows: ModelRows, found: Tabulated, least: int) -> None:
    """A description counts incomplete rows too, so `where` is judged on all of them."""
    census = Census(sum(each.rows for each in found.strata.values()), excluded=found.excluded)
    _refuse_any(
        _subsets(replace(rows, model=replace(rows.model, variables=())), census, least), least
    )


def _refuse_any(found: Iterator[_Small], least: int) -> None:
    for what, remedy, detail in found:
        message = f"The site's --min-cell forbids this: {what} fewer than {least} rows there."
        raise RefusalError(
            f"{message} {remedy}",
            f"A group must have at least {least} rows (--min-cell), but {detail}.",
        )


def _outcomes(label: str, scores: Scores, least: int) -> Iterator[_Small]:
    for usual, count in enumerate((scores.totals.zero, scores.totals.one)):
        if count and 0 < (rest := scores.census.rows - int(count)) < least:
            detail = f"{label} counts as {usual} in all but {counted(rest, 'row')}"
            yield _Small(
                f"{label!r} differs from its usual value in", "Leave the site out.", detail
            )


def _subsets(rows: ModelRows, census: Census, least: int) -> Iterator[_Small]:
    """Beside a fit that has them, one that leaves out a few rows would show those."""
    model = rows.chooser
    if 0 < census.rows < least:
        what = "the model has" if model.where is None else "--where keeps"
        remedy = "Leave the site out." if model.where is None else "Choose a wider subset."
        yield _Small(what, remedy, f"{what} only {counted(census.rows, 'row')}")
    excluded = census.excluded
    if excluded >= least > 1:
        excluded = complete_rows_excluded(rows)
    if 0 < excluded < least:
        detail = f"--where leaves out only {counted(excluded, 'row')} that the model could use"
        yield _Small("--where leaves out", "Leave out more, or none.", detail)
    # The formula can leave rows out as well as --where can.
    computed = {x: count for x, count in census.missing.items() if x not in rows.model.columns}
    if (weights := rows.model.weights) and not isinstance(weights.expression, Column):
        computed[weights.label] = census.zero_weight
    for label, count in computed.items():
        if 0 < count < least:
            detail = f"{label} leaves out only {counted(count, 'row')}"
            yield _Small(f"{label!r} leaves out", "Leave out more, or none.", detail)


def check_subcell(smallest: Subcell | None, least: int) -> None:
    if smallest is not None and smallest.rows < least:
        raise RefusalError(
            f"The site's --min-cell forbids this: fewer than {least} rows there share "
            f"{smallest.kind}. Group rare levels or drop a term; or ask its owner to lower "
            "--min-subcell.",
            f"A group must have at least {least} rows (--min-subcell), but the reply would single "
            f"out the {smallest.described}.",
        )


def without_small_counts(census: Census, least: int) -> tuple[Census, list[Notice]]:
    """Counts of rows that are left out become zero where they are small, and a warning says so."""

    def shown(count: int) -> int:
        return count if count >= least else 0

    missing = {name: count for name, count in census.missing.items() if shown(count)}
    hidden = shown(census.dropped), shown(census.zero_weight), missing
    if hidden == (census.dropped, census.zero_weight, census.missing):
        return census, []
    message = (
        f"Counts under {least} are withheld there, so the number of rows left out as missing, or "
        "for their weight, may be a little too low. The estimates are not affected."
    )
    found = replace(census, dropped=hidden[0], zero_weight=hidden[1], missing=missing)
    return found, [Notice(WITHHELD, message)]


def _levels(model: Model, design: Design, census: Census, least: int) -> Iterator[_Small]:
    for labels, cells in sorted(census.cells.items(), key=lambda pair: len(pair[0])):
        if not labels and RESPONSE in census.moments:
            continue
        counts = cells.counts.sum(axis=-1) if labels else cells.counts
        if not len(rare := np.argwhere((counts > 0) & (counts < least))):
            continue
        labels = labels or (model.response.label,)
        named = [
            " and ".join(
                f"{x} = {level_name(own[i])}"
                for x, own, i in zip(labels, cells.levels, index, strict=False)
            )
            + f" has {counted(int(counts[tuple(index)]), 'row')}"
            for index in rare[:_MOST_NAMED]
        ]
        more = f", and likewise {len(rare) - len(named):,} more" * (len(rare) > len(named))
        kind = "cell" if labels[1:] else "knot interval" if labels[0] in design.bases else "level"
        remedy = f"Group rare {kind}s, or leave it out."
        yield _Small(f"a {kind} of {':'.join(labels)!r} has", remedy, "; ".join(named) + more)


def _numbers(tallies: Tallies, least: int) -> Iterator[_Small]:
    """A number that is the same in nearly all rows marks the rest, as a level would."""
    remedy = "Leave it out, or leave the site out."
    for (label, _), values in tallies.values.items():
        if values is not None and len(values) > 1:
            (usual, count), *rest = values.most_common()
            others = listed([level_name(value) for value, _ in rest], _MOST_NAMED)
            rows = counted(values.total() - count, "row")
            detail = f"{label} is {level_name(usual)} in all but {rows} ({others})"
            yield _Small(f"{label!r} differs from its usual value in", remedy, detail)
    for (label, _), counts in tallies.nonzero.items():
        if len(few := counts[(counts > 0) & (counts < least)]):
            detail = f"a column of {label} is zero in all but {counted(int(few.min()), 'row')}"
            yield _Small(f"a column of {label!r} is other than zero in", remedy, detail)


def _clusters(rows: ModelRows, tallies: Tallies, least: int) -> Iterator[_Small]:
    labels = [each.label for each in rows.model.clusters]
    for k, (keys, counts) in enumerate(tallies.clusters):
        if few := int(np.count_nonzero(counts < least)):
            name = cluster_named(rows, k, keys[counts.argmin()])
            detail = f"the cluster {name} has {counted(int(counts.min()), 'row')}"
            what = f"a cluster of {':'.join(labels[k : k + 1] or labels)!r} has"
            more = f", and {few - 1:,} more are too small" * (few > 1)
            yield _Small(what, "Cluster by a coarser column.", detail + more)


def _ranked(model: Model, tallies: Tallies, least: int) -> Iterator[_Small]:
    """To rank by a category, the master needs its whole order."""
    for name, counts in tallies.categories.items():
        rare = [level_name(level) for level, count in counts.items() if count < least]
        if rare and Role.RANKS in model.roles[name]:
            detail = f"the order of {name} would name {listed(rare, _MOST_NAMED)}"
            yield _Small(f"a category of {name!r} has", "Compare it with == or %in%.", detail)


def _columns(design: Design, term: int, census: Census) -> int:
    """Those of that term that the site's own rows can tell apart."""
    return math.prod(
        design.bases[x.label].width
        if x.label in design.bases
        else len(census.levels(x.label) or ()) - 1
        for x in design.axes(design.terms[term])
    )
