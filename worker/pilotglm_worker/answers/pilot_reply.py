"""Round 1 on a shard that may send rows: plans the scan, and makes the reply from it."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from pilotglm_common import limits
from pilotglm_common.messages import (
    Fingerprint,
    Notice,
    PilotReply,
    PilotRequest,
)
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.expressions import Column
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.model.uses import gives_text
from pilotglm_worker.answers.pilot import Sampler, most_rows
from pilotglm_worker.answers.working import is_thin, of_all_rows, working_share
from pilotglm_worker.scanning.checksum import checksum
from pilotglm_worker.scanning.file_tally import FileTally
from pilotglm_worker.scanning.model_rows import ModelRows
from pilotglm_worker.scanning.scan import Needs
from pilotglm_worker.scanning.skipping import cannot_match

# While it is thinned, a sample is held as twice its rows, then joined, then picked from.
SAMPLE_COPIES = 4


def pilot_reply(
    request: PilotRequest,
    rows: ModelRows,
    crossings: Sequence[tuple[str, ...]],
    max_pilot_rows: int | None,
    files: FileTally,
) -> PilotReply:
    model, snapshot, watch = rows.model, rows.snapshot, rows.watch
    sampling, width = request.sampling, len(model.inputs)
    most_bytes = min(rows.scanner.memory.ceiling // SAMPLE_COPIES, limits.REPLY_BYTES)
    has_factors = any(each.factor or _may_be_factor(model, each) for each in model.variables)
    share = working_share(sampling, snapshot.rows, width, has_factors)
    sampler = Sampler(
        model,
        sampling,
        crossings,
        checksum if request.checksum else None,
        snapshot.rows,
        most_bytes,
        share,
        request.summaries,
        files,
    )
    guess = most_rows(sampling, snapshot.rows, width, has_factors) * 8 * (width + 2)
    needs = Needs(width, overall=SAMPLE_COPIES * min(guess, most_bytes))
    # Bases are made from all rows, those that `where` leaves out too.
    skips = functools.partial(
        cannot_match, replace(model, where=None) if request.summaries else model
    )
    work = sampler.sample, sampler.absorb, needs, watch, skips
    skipped = rows.scanner.scan(snapshot, model.columns, *work)

    kept, notices = sampler.finish(), []
    census = replace(sampler.census, excluded=sampler.census.excluded + skipped)
    working = None
    if sampler.working:
        working = of_all_rows(rows) if is_thin(share, census) else sampler.working.finish(kept)
    if max_pilot_rows is not None and kept.frame.rows > max_pilot_rows:
        message = f"Its operator's limit cut its pilot from {kept.frame.rows:,} rows to "
        notices.append(Notice("pilot-limited", f"{message}{max_pilot_rows:,}."))
        kept = kept.limited(max_pilot_rows)
    return PilotReply(
        census,
        kept.frame,
        kept.chances,
        Fingerprint(census.rows, snapshot.stamp, sampler.checksum if request.checksum else None),
        notices=tuple(notices),
        types=model.types if model.typed else {},
        working=working,
    )


def _may_be_factor(model: Model, variable: Variable) -> bool:
    if gives_text(node := variable.expression):
        return True
    column = model.types[node.name] if isinstance(node, Column) else ColumnType(Kind.NUMBER)
    return column.kind is not Kind.NUMBER or not column.marks.isdisjoint(
        (Mark.CATEGORY, Mark.FOLDER)
    )
