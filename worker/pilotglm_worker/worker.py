"""The calls that a shard answers, with no transport. Nothing is remembered but the cache."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from pilotglm_common import limits
from pilotglm_common.data_warnings import similar_clusters
from pilotglm_common.errors import ChangedError, StorageError, UsageError
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.sums import Block, Packing, Sums, Wanted
from pilotglm_common.message_text import listed
from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    Draw,
    Fingerprint,
    LocalFitReply,
    LocalFitRequest,
    Notice,
    Outline,
    OwnFit,
    PilotReply,
    PilotRequest,
    Point,
    Sampling,
)
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.constants import constants_among, with_constants
from pilotglm_common.model.design import Design
from pilotglm_common.model.event_times import EventTimes
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import Frame, stack
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.model import Model
from pilotglm_common.model.untyped import read_otherwise
from pilotglm_common.model.uses import Role
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.parallel import single_threaded_blas
from pilotglm_worker.answers.census import expand_crossings
from pilotglm_worker.answers.no_rows.census import hiding_few, take_census, without_extremes
from pilotglm_worker.answers.no_rows.own_design import own_design, own_designs, with_strata
from pilotglm_worker.answers.no_rows.pooled_times import PooledTimes
from pilotglm_worker.answers.pilot_reply import SAMPLE_COPIES, pilot_reply
from pilotglm_worker.answers.sums import Summer
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.batches import Batch, batch_rows
from pilotglm_worker.scanning.checksum import checksum
from pilotglm_worker.scanning.file_tally import FileTally
from pilotglm_worker.scanning.memory import Claim
from pilotglm_worker.scanning.model_columns import bind
from pilotglm_worker.scanning.model_frames import frame_of
from pilotglm_worker.scanning.model_rows import ModelRows
from pilotglm_worker.scanning.scan import Needs, Scanner, Watch
from pilotglm_worker.scanning.skipping import cannot_match
from pilotglm_worker.scanning.written import with_unread_values

if TYPE_CHECKING:  # a fit from the command line need not wait for these
    from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest
    from pilotglm_common.evaluation.prediction import PredictionReply, PredictionRequest
    from pilotglm_common.evaluation.tabulation import TabulationReply, TabulationRequest
    from pilotglm_worker.predicting.folder import OutputFolder

_FIT_MATRICES = 10  # dense ones that Newton's method holds at once
_PREDICTION_BYTES = 96 << 20  # for a batch of rows, the columns that are kept, and the writer
_Later = TypeVar("_Later", DerivativeRequest, LocalFitRequest)


class FirstRound(NamedTuple):
    outline: Outline
    census: Census  # with its extremes


class Worker:
    min_cell = 0  # with no owner's policy
    output: OutputFolder | None = None  # where it may write predictions

    def __init__(self, shard: Shard, scanner: Scanner, max_pilot_rows: int | None = None) -> None:
        self.shard, self.scanner, self._max_pilot_rows = shard, scanner, max_pilot_rows

    def snapshot(self) -> Snapshot:
        return self.shard.snapshot()

    def sample_pilot(self, request: PilotRequest, watch: Watch) -> PilotReply:
        snapshot = self.shard.snapshot(watch.check)
        snapshot.having(request.mentioned, request.model.shard)
        others = [] if request.all_except is None else snapshot.others(request.all_except)
        computes_weights = request.computes_weights(snapshot.columns)
        model = request.model_with(others, computes_weights)
        constants = constants_among(model, snapshot.columns)
        named = (*request.model.columns, *request.mentioned)
        snapshot.names.check_apart(name for name in named if name not in constants)
        model, snapshot = bind(with_constants(model, constants), snapshot)
        rows, files = ModelRows(self.scanner, snapshot, model, watch), FileTally(snapshot)
        if request.outline is None:
            crossings = expand_crossings(request.crossings, others)
            reply = pilot_reply(request, rows, crossings, self._max_pilot_rows, files)
        else:
            reply = self._with_own_fit(request, request.outline, rows, others, files)
        has_dot = snapshot.rows and request.all_except is not None
        return replace(
            reply,
            census=with_unread_values(reply.census, model, snapshot),
            types=reply.types and {**reply.types, **constants},
            fingerprint=replace(
                reply.fingerprint, file_keys=snapshot.file_keys, file_rows=snapshot.rows
            ),
            file_rows=files.finish(),
            sources=tuple(snapshot.sources),
            others=tuple(others),
            stored_order=tuple(snapshot.columns) if has_dot else (),
            files=tuple((part.name, part.mark) for part in snapshot.parts),
            notices=(*snapshot.notices(model.columns), *reply.notices, *_old_master(model)),
            computes_weights=computes_weights,
        )

    def _with_own_fit(
        self,
        request: PilotRequest,
        outline: Outline,
        rows: ModelRows,
        others: Sequence[str],
        files: FileTally,
    ) -> PilotReply:
        terms = expand_crossings(outline.terms, others)
        model, crossings = rows.model, [term for term in terms if len(term) > 1]
        census, hashed = take_census(rows, crossings, request.summaries, files)
        census, notices = hiding_few(rows, census, self.min_cell)
        notices += similar_clusters(model, model.types, [census])
        shown = without_extremes(census)
        expect = Fingerprint(census.rows, rows.snapshot.stamp, hashed)
        design = own_design(terms if census.rows else (), outline.bases, shown)
        if model.family.has_risk_sets and census.rows:
            design = with_strata(design, outline.strata)
        types = self._admit(
            rows, design, Wanted.without_rows(model.family), FirstRound(outline, census)
        )

        def sums_at(family: Family, packing: Packing, coefficients: Floats) -> Floats:
            own = packing.layout.design
            point = Point(tuple(range(len(own.terms))), coefficients, packing.wanted)
            one = DerivativeRequest(
                replace(model, family=family), own, (point,), expect, thetas=packing.thetas
            )
            held = _FIT_MATRICES * 8 * packing.layout.packed_size
            return self._derivatives(one, rows.snapshot, rows.watch, held).packed

        fits: tuple[OwnFit, ...] = ()
        if census.rows and not census.faults and census.is_finite:
            from pilotglm_worker.answers.no_rows.own_fit import fits_in, own_fits  # SciPy

            design.check([each.label for each in model.variables])
            with single_threaded_blas(), np.errstate(all="ignore"):
                if isinstance(model.family, Likelihood):
                    parts = [
                        expand_crossings((outline.terms[t] for t in x), others)
                        for x in outline.parts
                    ]
                    designs = own_designs(model, model.family, design, parts, outline, census)
                    if model.family.has_risk_sets:
                        asked = DerivativeRequest(model, designs[0], (), expect)
                        fits, times = self._own_cox_fit(asked, rows, census, request.sampling)
                        shown = replace(shown, event_times=times)
                    else:
                        fits = tuple(fits_in(model.family, designs, census, sums_at))
                else:
                    fits = tuple(
                        own_fits(model.family, design, census, outline.estimates_theta, sums_at)
                    )
        return PilotReply(
            shown, fingerprint=expect, notices=tuple(notices), types=types, own_fits=fits
        )

    def _own_cox_fit(
        self, request: DerivativeRequest, rows: ModelRows, census: Census, sampling: Sampling
    ) -> tuple[tuple[OwnFit, ...], EventTimes]:
        from pilotglm_worker.answers.no_rows.own_cox_fit import own_cox_fit, pooled_event_times

        pooled = PooledTimes.of(rows, request.design, self.min_cell)
        times, edges = pooled_event_times(rows, pooled, sampling.event_times)
        scan = functools.partial(
            self._derivatives, snapshot=rows.snapshot, watch=rows.watch, pooled=pooled
        )
        return own_cox_fit(request, census, edges, scan), times

    def _admit(
        self, rows: ModelRows, design: Design, wanted: Wanted, first: FirstRound | None = None
    ) -> Mapping[str, ColumnType]:
        """Where an owner's policy may refuse those sums in that design. Returns round 1's types."""
        return rows.model.types

    def compute_derivatives(self, request: DerivativeRequest, watch: Watch) -> DerivativeReply:
        request, snapshot = self._bound(request, watch)
        if request.first_model is not None:
            first, snapshot = bind(request.first_model, snapshot)
            request = replace(request, first_model=first)
        wanted = functools.reduce(operator.or_, (point.wanted for point in request.points))
        self._admit(
            rows := ModelRows(self.scanner, snapshot, request.model, watch), request.design, wanted
        )
        pooled = PooledTimes.of(rows, request.design, self.min_cell) if request.grid else None
        return self._derivatives(request, snapshot, watch, pooled=pooled)

    def fit_shard(self, request: LocalFitRequest, watch: Watch) -> LocalFitReply:
        from pilotglm_worker.answers.local_fit import (
            fit_locally,
        )  # SciPy, which the two rounds never need

        limits.enforce(
            "coefficients in a shard's own fit", request.design.size, limits.COEFFICIENTS
        )
        request, snapshot = self._bound(request, watch)
        if not request.expect.rows:
            return LocalFitReply(())
        model, design = request.model, request.design
        terms, held = tuple(range(len(design.terms))), _FIT_MATRICES * 8 * design.size**2
        block = self._only_block(request, snapshot, watch, held)

        def sums_at(point: Floats, wanted: Wanted) -> Sums:
            if block is not None:
                watch.check()
                packing = Packing(block.layout, wanted)
                block.add_sums(point, packing, packed := np.zeros(packing.size))
                return packing.unpack(packed)
            one = DerivativeRequest(model, design, (Point(terms, point, wanted),), request.expect)
            return one.unpack(self._derivatives(one, snapshot, watch, held).packed)[0]

        return fit_locally(request, sums_at)

    def evaluate(self, request: EvaluationRequest, watch: Watch) -> EvaluationReply:
        from pilotglm_worker.answers.evaluation.shard import ScoredRows

        return ScoredRows.of(request, self.scanner, self.shard.snapshot(watch.check), watch).reply()

    def tabulate(self, request: TabulationRequest, watch: Watch) -> TabulationReply:
        from pilotglm_worker.answers.tabulation import tabulate

        return tabulate(request, self.scanner, self.shard.snapshot(watch.check), watch)[1]

    def predict(self, request: PredictionRequest, watch: Watch) -> PredictionReply:
        def show(done: int, total: int) -> None:
            watch.done, watch.total = done, total
            watch.check()

        if self.output is None:
            raise UsageError("It writes no predictions, since it was started without --output.")
        with self.scanner.memory.claim(Claim(_PREDICTION_BYTES, (), ()), watch.check):
            return self.output.write(request, self.shard.snapshot(watch.check), show)

    def _only_block(
        self, request: LocalFitRequest, snapshot: Snapshot, watch: Watch, held: int
    ) -> Block | None:
        """A shard of one batch is encoded once: setting up a scan would cost more than its sums."""
        model = request.model
        needs = Needs(max(len(model.inputs), request.design.width), overall=held)
        if snapshot.rows > batch_rows(needs.width) or snapshot.stamp != request.expect.stamp:
            return None
        frames: list[Frame] = []

        def framed(batches: Iterable[Batch]) -> list[Frame]:
            return [frame_of(model, batch).frame for batch in batches]

        self.scanner.scan(snapshot, model.columns, framed, frames.extend, needs, watch)
        frame, layout = stack(frames), Layout(request.design)
        return Block(model.family, layout, frame) if frame.rows == request.expect.rows else None

    def _bound(self, request: _Later, watch: Watch) -> tuple[_Later, Snapshot]:
        snapshot = self.shard.as_it_was(request.expect, watch.check)
        if request.expect.rows and not snapshot.everything:
            raise StorageError(f"{self.shard.name} holds no data files, where round 1 found rows.")
        if snapshot.stamp != request.expect.stamp and request.expect.checksum is None:
            raise ChangedError(
                f"The shard changed between the rounds of this fit ({self.shard.name}). Fit again "
                "when nothing is writing to its files."
            )
        # A master of version 0.1.0 still has them as columns.
        model = with_constants(request.model, constants_among(request.model, snapshot.columns))
        model, snapshot = bind(model, snapshot)
        return replace(request, model=model), snapshot

    def _derivatives(
        self,
        request: DerivativeRequest,
        snapshot: Snapshot,
        watch: Watch,
        held: int = 0,
        pooled: PooledTimes | None = None,
    ) -> DerivativeReply:
        expect = request.expect
        # Other files, such as a replica's, must prove that they hold the same rows.
        other_files = snapshot.stamp != expect.stamp
        size = 8 * request.packed_size
        scanned, sample_bytes = request.scanned, 0
        width = max(len(scanned.inputs), len(request.model.inputs), request.design.width)
        if request.draw is not None:
            request, sample_bytes = self._within_limits(request, request.draw, snapshot.rows)
        # Two tables of clusters' sums make a third as they merge.
        most = request.cluster_bytes + (tables := request.table_bytes(expect.rows))
        limits.enforce("bytes of sums by cluster and by time", most, limits.REPLY_BYTES)
        clusters = request.held_cluster_bytes(expect.rows) + tables
        needs = Needs(width, size + clusters, size + held + sample_bytes + 2 * clusters)
        summer = Summer(request, checksum if other_files else None, watch.check, pooled)
        work = summer.sum, summer.absorb, needs, watch, functools.partial(cannot_match, scanned)
        skipped = self.scanner.scan(snapshot, scanned.columns, *work)
        summer.census = replace(summer.census, excluded=summer.census.excluded + skipped)
        rows, hashed = summer.scanned_rows, summer.checksum if other_files else expect.checksum
        seen = replace(expect, rows=rows, checksum=hashed)
        if seen != expect:
            raise ChangedError(
                f"Its rows differ from those of round 1 ({rows:,} now, {expect.rows:,} then): the "
                "shard changed, or its replicas do not hold the same data."
            )
        return summer.finish()

    def _within_limits(
        self, request: DerivativeRequest, draw: Draw, rows: int
    ) -> tuple[DerivativeRequest, int]:
        """With no larger a second sample than the operator and memory allow; and its bytes."""
        sums = 8 * request.packed_size + 2 * request.cluster_bytes
        row_bytes = 8 * (len(request.series) + 2)
        spare = (self.scanner.memory.ceiling - 2 * sums) // SAMPLE_COPIES
        room = max(min(spare, limits.REPLY_BYTES - sums) // row_bytes, 1)
        most = min(draw.most, room, self._max_pilot_rows or room, max(rows, 1))
        return replace(request, draw=replace(draw, most=most)), SAMPLE_COPIES * most * row_bytes


def _old_master(model: Model) -> list[Notice]:
    """It gets the untyped reading, by which it also predicts; but is told where that matters."""
    if model.typed:
        return []
    slopes = (
        use.column
        for use in model.uses
        if use.role is Role.BARE
        and not use.in_response
        and (column := model.types[use.column]).kind is Kind.NUMBER
        and Mark.CATEGORY in column.marks
    )
    columns = listed([repr(name) for name in sorted({*read_otherwise(model), *slopes})])
    message = f"This master is older than its worker, and may have misread {columns}. Upgrade it."
    return [Notice("old-master", message)] if columns else []
