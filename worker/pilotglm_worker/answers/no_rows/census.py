"""A census with no extreme value, and with no trace of the rows' order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.census import Cells, Census, Moments, merge
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.frame import CLUSTERS, FREQUENCIES
from pilotglm_common.model.summaries import Needed, from_moments, moments_of, summarise
from pilotglm_worker.answers.census import Strata
from pilotglm_worker.answers.summaries import with_summaries
from pilotglm_worker.scanning.checksum import checksum
from pilotglm_worker.scanning.file_tally import FileTally
from pilotglm_worker.scanning.model_frames import ModelFrame
from pilotglm_worker.scanning.model_rows import ModelRows

OWN_BASIS = "site-basis"
_Counted = tuple[Census, int]


def take_census(
    rows: ModelRows,
    crossings: Sequence[tuple[str, ...]],
    needed: Sequence[Needed],
    files: FileTally,
) -> _Counted:
    """Still with its extremes; and the rows' checksum."""
    model = rows.model

    @np.errstate(over="ignore", invalid="ignore")  # the master refuses totals that overflow
    def of_frame(framed: ModelFrame) -> _Counted:
        files.add(framed)
        census = with_summaries(model, framed, needed, Census())
        if framed.frame.rows:
            census, _ = Strata(model.family, framed.frame).census(crossings, census)
        return census, checksum(model, framed)

    def both(a: _Counted, b: _Counted) -> _Counted:
        return merge(a[0], b[0]), (a[1] + b[1]) % 2**64

    (census, hashed), skipped = rows.fold(of_frame, both, (Census(), 0), every_row=bool(needed))
    return replace(census, excluded=census.excluded + skipped), hashed


def hiding_few(rows: ModelRows, census: Census, least: int) -> tuple[Census, list[Notice]]:
    """A basis counts the rows that the model leaves out, as R's does. Where a difference from the
    rows used would show fewer than `least` of them, it does not."""
    few = [x.needed for x in census.summaries.values() if 0 < x.rows - census.observations < least]
    if not few or census.faults:
        return census, []

    def of_frame(framed: ModelFrame) -> Census:
        own = (
            (x, as_numbers(framed.frame.series[x.label], x.label)) for x in few if framed.frame.rows
        )
        return Census(
            summaries={
                x.label: summarise(x, values, None, framed.frame.optional(FREQUENCIES))
                for x, values in own
            }
        )

    labels = [each.label for each in few]
    others = {label: own for label, own in census.summaries.items() if label not in labels}
    summaries = {**others, **rows.fold(of_frame, merge, Census())[0].summaries}
    message = (
        f"Because of its --min-cell, {listed(labels)} was computed without this site's few "
        "incomplete rows. The fitted values are the same, but the coefficients are on a slightly "
        "different scale from R's."
    )
    return replace(census, summaries=summaries), [Notice(OWN_BASIS, message)]


def without_extremes(census: Census) -> Census:
    def blurred(own: Moments) -> Moments:
        mean, squares = (own.low, 0.0) if own.low == own.high else own[:2]
        return Moments.without_extremes(mean, squares, census.rows)

    def in_order(cells: Cells) -> Cells:
        levels = tuple(tuple(sorted(own)) for own in cells.levels)
        return Cells(levels, cells.at(levels))

    return replace(
        census,
        moments={label: blurred(own) for label, own in census.moments.items()},
        cells={key: in_order(own) for key, own in census.cells.items()},
        written={k: x for k, x in census.written.items() if k not in CLUSTERS},
        missing=dict(sorted(census.missing.items())),
        response=dict(sorted(census.response.items())),
        summaries={
            label: from_moments(own.needed, own.rows, moments_of(own))
            for label, own in sorted(census.summaries.items())
        },
    )
