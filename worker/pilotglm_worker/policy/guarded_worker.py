"""A worker that keeps its owner's policy, whatever a request asks."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

from pilotglm_common.data_warnings import lost_files, repeated_files
from pilotglm_common.errors import ChangedError, DataError, PilotGLMError, StorageError, UsageError
from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest
from pilotglm_common.evaluation.prediction import PredictionReply, PredictionRequest
from pilotglm_common.evaluation.tabulation import TabulationReply, TabulationRequest
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    Fingerprint,
    LocalFitReply,
    LocalFitRequest,
    PilotReply,
    PilotRequest,
)
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns.types import ColumnType, Mark
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Level
from pilotglm_common.model.uses import Role
from pilotglm_worker.answers.evaluation.shard import ScoredRows
from pilotglm_worker.answers.no_rows.census import OWN_BASIS
from pilotglm_worker.answers.tabulation import tabulate
from pilotglm_worker.policy.joined_cells import joined, joined_strata
from pilotglm_worker.policy.limits import Limits
from pilotglm_worker.policy.refusal import RefusalError, withholding
from pilotglm_worker.policy.small_cells import (
    WITHHELD,
    check_cells,
    check_scores,
    check_subcell,
    check_tabulated,
    without_small_counts,
)
from pilotglm_worker.policy.subcells import Subcell, smallest_subcell
from pilotglm_worker.policy.tallies import Tallies, tally
from pilotglm_worker.reading.parts import digest
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.model_rows import ModelRows
from pilotglm_worker.scanning.scan import Scanner, Watch
from pilotglm_worker.worker import FirstRound, Worker

_NO_ROWS = (
    "This worker sends no rows (--no-rows). Fit with --sampling none, from a pilotglm that has it."
)
_READING = "It has a warning about how its files were read. Ask its owner for the details."
_UNCOUNTED = "rows of some pair of levels, which may be one row; there are too many pairs to count"
_DOMINANT, _FAR = 0.9, 8  # of a sum of squares; and in standard deviations
_Reply = TypeVar("_Reply", PilotReply, EvaluationReply, TabulationReply)


class GuardedWorker(Worker):
    def __init__(
        self,
        shard: Shard,
        scanner: Scanner,
        limits: Limits,
        tell_owner: Callable[[str], None],
        tell_smallest: Callable[[Subcell], None] | None = None,
    ) -> None:
        """`tell_smallest` learns of the smallest group of rows that a fit's reply describes."""
        super().__init__(shard, scanner)
        self.min_cell, self._limits = limits.cell, limits
        self._tell_owner, self._tell_smallest = tell_owner, tell_smallest

    def snapshot(self) -> Snapshot:
        with _withholding(()):
            return super().snapshot()

    def sample_pilot(self, request: PilotRequest, watch: Watch) -> PilotReply:
        if request.outline is None:
            raise RefusalError(_NO_ROWS)
        computed = request.model_with((), request.computed_weights is not None)
        with _withholding((*request.model.columns, *computed.columns, *request.mentioned)):
            reply = super().sample_pilot(request, _unwatched(watch))
        census, withheld = without_small_counts(reply.census, self._limits.subcell)
        reply = replace(
            reply, census=replace(census, written={}), notices=(*reply.notices, *withheld)
        )
        return self._without_places(
            replace(reply, fingerprint=_of_rows(reply.fingerprint), sources=())
        )

    def _without_places(self, reply: _Reply) -> _Reply:
        """Files' names, and the warnings that quote them, stay with the owner."""
        own = (*reply.notices, *repeated_files(reply.file_rows), *lost_files(reply.file_rows))
        for notice in (x for x in own if x.code != WITHHELD):
            self._tell_owner(notice.message)
        notices = (
            x if x.code in (OWN_BASIS, WITHHELD) else x._replace(message=_READING) for x in own
        )
        marks = sorted(mark for _, mark in reply.files)
        files = (("", digest(b"".join(marks))),) if marks else ()
        return replace(reply, files=files, file_rows=(), notices=tuple(dict.fromkeys(notices)))

    def compute_derivatives(self, request: DerivativeRequest, watch: Watch) -> DerivativeReply:
        is_curved = any(each.curved for each in request.groupings[0])
        if (
            request.draw
            or request.first_model
            or request.folds
            or is_curved
            or request.design.apart
        ):
            raise RefusalError(_NO_ROWS)
        request = replace(request, expect=_of_rows(request.expect))
        with _withholding(request.model.columns):
            try:
                return super().compute_derivatives(request, _unwatched(watch))
            except (RefusalError, StorageError):
                raise
            except DataError as error:  # round 1 found no fault
                raise ChangedError(str(error)) from None

    def fit_shard(self, request: LocalFitRequest, watch: Watch) -> LocalFitReply:
        raise RefusalError(_NO_ROWS)

    def evaluate(self, request: EvaluationRequest, watch: Watch) -> EvaluationReply:
        model, watch = request.model, _unwatched(watch)
        request = replace(request, clusters=())  # a group's share of a cluster may be one row
        with _withholding((*model.columns, *request.view(()).columns)):
            rows = ScoredRows.of(request, self.scanner, self.shard.snapshot(watch.check), watch)
            reply = rows.reply()
            _refuse_faults(reply.scores.census)
            check_scores(rows, reply.scores, self.min_cell)
            if len(reply.scores.others) > 1:
                raise DataError(f"{model.response.label!r} has more than two levels.")
            if request.effects:  # their gradients are sums by the model's own cells
                self._admit(rows, request.design, Wanted.NONE)
        types = {k: replace(x, orders=(), spellings=frozenset()) for k, x in reply.types.items()}
        scores = joined(reply.scores, model.family, self._limits)
        census, withheld = without_small_counts(scores.census, self._limits.subcell)
        scores = replace(scores, census=replace(census, written={}))
        notices = (*reply.notices, *withheld)
        return self._without_places(replace(reply, scores=scores, types=types, notices=notices))

    def tabulate(self, request: TabulationRequest, watch: Watch) -> TabulationReply:
        watch = _unwatched(watch)
        with _withholding(request.view(()).columns):
            rows, reply = tabulate(request, self.scanner, self.shard.snapshot(watch.check), watch)
            check_tabulated(rows, reply.tabulated, self.min_cell)
        types = {k: replace(x, orders=(), spellings=frozenset()) for k, x in reply.types.items()}
        found = joined_strata(reply.tabulated, self._limits)
        return self._without_places(replace(reply, tabulated=found, types=types))

    def predict(self, request: PredictionRequest, watch: Watch) -> PredictionReply:
        """Only the total is told, since a model can be made to fail on one chosen row."""
        if self.output is None:
            return super().predict(request, watch)
        with _withholding((*request.model.columns, *",".join(request.keep).split(","))):
            reply = super().predict(request, _unwatched(watch))
        for notice in reply.notices:
            self._tell_owner(notice.message)
        return reply._replace(absent=None, notices=())

    def _admit(
        self, rows: ModelRows, design: Design, wanted: Wanted, first: FirstRound | None = None
    ) -> Mapping[str, ColumnType]:
        tallies = tally(rows, design, self.min_cell)
        _refuse_faults(tallies.census)
        check_cells(rows, design, tallies, self.min_cell)
        self._check_subcells(rows, design, tallies, wanted)
        if first is None:
            return {}
        self._tell_of_outliers(first.census)
        found = {}
        for name, column in rows.model.types.items():
            is_needed = first.outline.stored_levels or Role.RANKS in rows.model.roles[name]
            orders = self._orders(column, tallies.categories.get(name, Counter()), is_needed)
            found[name] = replace(column, orders=orders, spellings=frozenset())
        return found

    def _check_subcells(
        self, rows: ModelRows, design: Design, tallies: Tallies, wanted: Wanted
    ) -> None:
        if self._limits.subcell == 1 and self._tell_smallest is None:
            return
        by_outcome = bool(wanted & (Wanted.MEAT | Wanted.SCORED))
        family = rows.model.family
        by_outcome |= Wanted.OBSERVED in wanted and not (family.is_glm and family.is_canonical)
        try:
            smallest = smallest_subcell(rows, design, tallies, by_outcome)
        except (DataError, UsageError):  # the tallies have read these rows, so it is the size
            smallest = Subcell(
                1, "a pair of levels, of which there are too many to count", _UNCOUNTED
            )
        check_subcell(smallest, self._limits.subcell)
        if smallest is not None and self._tell_smallest is not None:
            self._tell_smallest(smallest)

    def _orders(
        self, column: ColumnType, counts: Counter[Level], is_needed: bool
    ) -> tuple[tuple[Level, ...], ...]:
        """An undeclared order may be the rows', and a category with no rows a rare one removed."""
        if not (is_needed or Mark.ORDERED in column.marks):
            return ()

        def may_go(level: Level) -> bool:
            return counts[level] >= self.min_cell or (is_needed and not counts[level])

        return tuple(filter(None, (tuple(filter(may_go, order)) for order in column.orders)))

    def _tell_of_outliers(self, census: Census) -> None:
        for label, (mean, squares, low, high) in census.moments.items():
            far = max(low, high, key=lambda value: abs(value - mean))
            share = (far - mean) ** 2 / squares if squares > 0 else 0
            if share > max(min(_FAR**2 / census.rows, _DOMINANT), 1 / (self.min_cell + 1)):
                name = label.replace("\0", "the ")
                self._tell_owner(
                    f"A value of {name}, {far:g}, is so far from nearly all the rest that the sums "
                    "show it, and much of its row."
                )


def _of_rows(fingerprint: Fingerprint) -> Fingerprint:
    """Without the files. A caller who could choose among them could single out a few rows."""
    return Fingerprint(fingerprint.rows, checksum=fingerprint.checksum)


def _refuse_faults(census: Census) -> None:
    for message, count in census.faults.items():
        counts = "some rows", f"{count:,} of its rows"
        raise RefusalError(*(message.replace("{rows}", each) for each in counts))


@contextlib.contextmanager
def _withholding(columns: Iterable[str]) -> Iterator[None]:
    try:
        yield
    except RefusalError:
        raise
    except PilotGLMError as error:
        raise withholding(error, columns) from None


def _unwatched(watch: Watch) -> Watch:
    """Progress would tell which row groups `where` skips, and so their ranges."""
    return Watch(cancelled=watch.cancelled)
