"""Round 2 on batches of rows: the sums at every point and any second sample, in one scan."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.cells import CellSums
from pilotglm_common.kernel.claims import CLAIM_OF_APART, STEP_ROWS, Assessor
from pilotglm_common.kernel.cluster_sums import ClusterSums, all_added
from pilotglm_common.kernel.draws import Draws
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.rows import is_compiled
from pilotglm_common.kernel.stacked import matrix_of
from pilotglm_common.kernel.sums import Block, Wanted
from pilotglm_common.messages import DerivativeReply, DerivativeRequest, Drawn
from pilotglm_common.model.census import Census, merge
from pilotglm_common.model.cluster_keys import groupings
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.folds import DRAW, draws_of, folds_of
from pilotglm_common.model.frame import CLUSTERS, FOLD, WEIGHTS, Frame
from pilotglm_common.numerics.arrays import AnyArray, Floats
from pilotglm_worker.answers.candidates import Candidates
from pilotglm_worker.answers.cell_sums import CellTable, cells_of, in_chosen_levels
from pilotglm_worker.answers.recount import recount
from pilotglm_worker.answers.risk_sums import RiskSummer
from pilotglm_worker.answers.second_sample import SecondSampler
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.checksum import Witness
from pilotglm_worker.scanning.model_frames import chosen_rows, cluster_keys, frame_from, frame_of

_NUMPY_ROWS = 1 << 17  # a family's dozen temporaries cost twice as much a row when longer


class Partial(NamedTuple):
    rows: int
    packed: Floats
    checksum: int
    candidates: list[Candidates]
    clusters: tuple[ClusterSums, ...]
    census: Census  # empty unless the request has a `first_model`
    scanned_rows: int = 0  # of that model, or else the same as `rows`
    tables: tuple[ClusterSums, ...] = ()
    cells: Sequence[tuple[int, CellSums]] = ()  # each with its point's number


class Summer:
    """`sum` may run on many threads at once; `absorb` takes its results one at a time."""

    def __init__(
        self,
        request: DerivativeRequest,
        witness: Witness | None,
        check: Callable[[], None] = lambda: None,  # may raise, to stop a batch of many points
        pooled: Callable[[Frame], Frame] | None = None,  # for an owner's policy on times
    ) -> None:
        self._request, self._witness, self._check = request, witness, check
        self.rows, self.packed, self.checksum = 0, np.zeros(request.packed_size), 0
        self.clusters: tuple[ClusterSums, ...] = ()
        self.tables: tuple[ClusterSums, ...] = ()
        self.census, self.scanned_rows = Census(), 0
        self._cells = {k: CellTable() for k in request.cell_shapes}
        self.sampler = SecondSampler(request.design, request.draw) if request.draw else None
        self._assessors = [
            Assessor.at(point.coefficients, packing, point.influence, point.claims)
            for point, (packing, _) in zip(request.points, request.packings, strict=True)
        ]
        self._has_one_claimant = sum(x.claims is not None for x in request.points) == 1
        self._pooled = pooled or (lambda frame: frame)
        self._risks = RiskSummer(request, self._assessors, check) if request.grid else None

    def sum(self, batches: Iterable[Batch]) -> Partial:
        request, candidates, cells = self._request, [], list[tuple[int, CellSums]]()
        rows, packed, hashed = 0, np.zeros(request.packed_size), 0
        clusters = tables = tuple[ClusterSums, ...]()
        census, scanned_rows = Census(), 0
        for batch in batches:
            framed = frame_of(request.scanned, batch)
            scanned_rows += framed.frame.rows
            if self._witness and framed.frame.rows:
                hashed += self._witness(request.scanned, framed)
            if request.first_model is not None:
                chosen = chosen_rows(request.model, batch.of(request.model.columns))
                framed = frame_from(request.model, chosen, is_round_one=True)
                census = merge(census, recount(request, framed))
            if not framed.frame.rows:
                continue
            rows += framed.frame.rows
            keys = dict(zip(CLUSTERS, cluster_keys(request.model, framed), strict=False))
            frame = Frame(framed.frame.rows, {**framed.frame.stored, **keys})
            claims = np.zeros(frame.rows * bool(self.sampler))
            places = framed.rows.places
            draws = self.sampler.draws(frame.rows, batch.start, places) if self.sampler else None
            if self._risks is not None:
                by_time, own = self._risks.add(
                    self._pooled(frame), groupings([*keys.values()]), packed, claims
                )
                tables = all_added(tables, by_time)
            elif request.folds is None:
                own = self._assess(frame, packed, claims, draws, cells=cells)
            else:
                count = request.folds.number
                dealing = (
                    draws_of(keys[CLUSTERS[0]], count)
                    if keys
                    else framed.rows.column(f"{DRAW}{count}").value
                )
                folds = folds_of(dealing, count)
                claims, own = self._assess_by_fold(
                    frame, folds, packed, draws, request.folds.points
                )
                frame = Frame(frame.rows, {**frame.stored, FOLD: folds})
            clusters = all_added(clusters, own)
            if request.draw is not None and request.draw.levels:
                claims += in_chosen_levels(request.design, frame, request.draw.levels)
            if self.sampler is not None and draws is not None:
                candidates += [self.sampler.sample(frame, claims, draws)]
        if request.folds is not None:
            with np.errstate(all="ignore"):
                total = request.by_fold(packed).sum(axis=0)[:-1]
            packed[: len(total)] = total
        return Partial(
            rows, packed, hashed % 2**64, candidates, clusters, census, scanned_rows, tables, cells
        )

    def absorb(self, partial: Partial) -> None:
        self.rows += partial.rows
        self.census = merge(self.census, partial.census)
        self.scanned_rows += partial.scanned_rows
        self.checksum = (self.checksum + partial.checksum) % 2**64
        with np.errstate(all="ignore"):
            self.packed += partial.packed
        self.clusters = all_added(self.clusters, partial.clusters)
        self.tables = all_added(self.tables, partial.tables)
        for k, own in partial.cells:
            self._cells[k].add(own)
        if self.sampler is not None:
            self.sampler.absorb(partial.candidates)

    def finish(self) -> DerivativeReply:
        return self.reply(self.sampler.finish() if self.sampler else None)

    def reply(self, drawn: Drawn | None) -> DerivativeReply:
        census = self.census if self._request.first_model else None
        cells = tuple(each.whole() for each in self._cells.values() if self.rows)
        return DerivativeReply(
            self.rows,
            self.packed,
            drawn,
            self.clusters,
            census=census,
            tables=self.tables,
            cells=cells,
        )

    def _assess_by_fold(
        self, frame: Frame, folds: AnyArray, packed: Floats, draws: Draws | None, first: int
    ) -> tuple[Floats, tuple[ClusterSums, ...]]:
        """Each row is summed once, as ever, but the `first` points' sums go to its fold's line."""
        (places, ends), lines = loops.places_by_fold(folds), self._request.by_fold(packed)
        dealt = {
            label: replace(x, stored=loops.deal(x.stored, places))
            if isinstance(x, Coded)
            else loops.deal(x, places)
            for label, x in frame.stored.items()
        }
        in_order, clusters = Frame(frame.rows, dealt), tuple[ClusterSums, ...]()
        claims = np.zeros(frame.rows if self.sampler else 0)
        theirs = draws and draws.take(loops.deal(np.arange(frame.rows), places))
        for line, rows in zip(lines, map(slice, ends[:-1], ends[1:]), strict=False):
            if (own := in_order.take(rows)).rows:
                weights = own.optional(WEIGHTS)
                line[-1] += own.rows if weights is None else weights.sum()
                sums = self._assess(
                    own, line, claims[rows], theirs and theirs.take(rows), slice(first)
                )
                clusters = all_added(clusters, sums)
        claims = loops.gather([claims], places[: len(claims)])[0]
        rest = self._assess(frame, packed, claims, draws, slice(first, None))
        return claims, all_added(clusters, rest)

    def _assess(
        self,
        frame: Frame,
        packed: Floats,
        claims: Floats,
        draws: Draws | None,
        points: slice = slice(None),
        cells: list[tuple[int, CellSums]] | None = None,
    ) -> tuple[ClusterSums, ...]:
        """Adds the sums at those points, the rows' claims and any cells. Returns clusters' sums."""
        apart = []
        keys = groupings([frame.numbers(label) for label in CLUSTERS if label in frame.series])
        clusters: tuple[ClusterSums, ...] = ()
        for k, rows, block, span in self._blocks(frame, points):
            out = packed[span]
            assessor, wanted = self._assessors[k], self._request.points[k].groupings
            if draws is not None and self._has_one_claimant:
                assessor = assessor.screened(draws.take(rows))
            if assessor.packing.wanted & (Wanted.SLOPE | Wanted.PEARSON_SLOPE):
                block.add_slopes(assessor.coefficients, assessor.packing, out)
            if Wanted.MOMENTS in assessor.packing.wanted:
                block.add_moments(assessor.packing, out)
            if not (wanted or k in self._cells):
                apart.append(rows.start + assessor.add(block, out, claims[rows]))
                continue
            terms, own = assessor.add_in_steps(block, out, claims[rows])
            apart.append(rows.start + own)
            pairs, matrix = zip(keys, wanted, strict=False), block.matrix
            if cells is not None and (shape := self._request.cell_shapes.get(k)):
                if wanted:
                    matrix = matrix_of(Layout(block.layout.design.without_apart()), block.frame)
                others = matrix if wanted else None
                cells.append((k, cells_of(shape, block, assessor.coefficients, terms, others)))
            sums = (
                ClusterSums.of(matrix, terms.score, x[rows], by, terms.observed) for x, by in pairs
            )
            clusters = all_added(clusters, tuple(sums))
        for each in apart:
            claims[each] = CLAIM_OF_APART
        return clusters

    def _blocks(self, frame: Frame, points: slice) -> Iterator[tuple[int, slice, Block, slice]]:
        """For each run of rows and each point: its number, the rows, and where their sums go."""
        family, waiting = (
            self._request.model.family,
            dict([*enumerate(self._request.packings)][points]),
        )

        def of(rows: slice) -> Iterator[tuple[int, slice, Block, slice]]:
            run, block = frame if rows.stop - rows.start >= frame.rows else frame.take(rows), None
            for k, (packing, span) in [*waiting.items()]:
                self._check()
                block = block.under(packing.layout) if block else Block(family, packing.layout, run)
                yield k, rows, block, span

        step = frame.rows if is_compiled(family) else _NUMPY_ROWS if family.is_glm else STEP_ROWS
        if step < frame.rows and not family.is_glm:  # some points may not need short runs
            for k, rows, block, span in of(slice(0, frame.rows)):
                if self._is_plain(k) and block.needs_no_steps(waiting[k][0]):
                    del waiting[k]
                    yield k, rows, block, span
        for first in range(0, frame.rows if waiting else 0, step):
            yield from of(slice(first, first + step))

    def _is_plain(self, k: int) -> bool:
        """Whether that point asks for the information and nothing more."""
        point = self._request.points[k]
        is_claiming = point.claims is not None and len(point.terms) == 1
        return point.wanted & ~Wanted.ROUGH == Wanted.OBSERVED and not (
            point.groupings or is_claiming
        )
