"""A fit to the shard's own rows. It is only a point of expansion, so a light ridge keeps it finite
where they are separated or too few."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common.kernel.newton import maximise
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.kernel.sums import Packing, Sums, Wanted
from pilotglm_common.kernel.thetas import CONSTANT, DEVIANCE
from pilotglm_common.messages import THETAS, OwnFit
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.factors import Level
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import OFFSET, RESPONSE
from pilotglm_common.model.likelihoods.constants import constant_point, units_of
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import plus_diagonal
from pilotglm_worker.answers.no_rows.own_design import spread_of

# One scan: the sums at those coefficients, which only a Cox model does not leave packed.
SumsAt = Callable[[Family, Packing, Floats], Floats | Sums]

_PRIOR = 1.0  # the deviation of a level's effect, or of a deviation's, on the scale of log means
_SCANS = 25


def own_fits(
    family: Family, design: Design, census: Census, estimates_theta: bool, sums_at: SumsAt
) -> Iterator[OwnFit]:
    """As `PilotReply.own_fits` lists them, but for any that has no valid point."""
    for event in _events(census):
        whole = replace(design, event=event)
        search = Search(family, whole, census, sums_at)
        fits = [search.with_theta() if estimates_theta else search.finish()]
        if OFFSET in census.moments and len(design.terms) > 1:
            bare = Design((Term(),), event=event)
            fits.append(Search(search.family, bare, census, sums_at).finish())
        yield from (each for each in fits if np.isfinite(each.packed).all())


def fits_in(
    family: Likelihood, designs: Sequence[Design], census: Census, sums_at: SumsAt
) -> list[OwnFit]:
    """Those of a likelihood with several predictors; or none, if any has no valid point."""
    fits = [Search(family, each, census, sums_at).finish() for each in designs]
    return fits if all(np.isfinite(each.packed).all() for each in fits) else []


def _events(census: Census) -> list[Level | None]:
    """Only the master knows which level of a text response is the event, and it may not be here."""
    if RESPONSE in census.moments:
        return [None]
    levels = census.cells[()].levels[0]
    if len(levels) == 1:
        return [levels[0], f"not {levels[0]}"]
    return list(levels) if len(levels) == 2 else []


class Search:
    def __init__(self, family: Family, design: Design, census: Census, sums_at: SumsAt) -> None:
        self.family, self._design, self._census, self._sums_at = family, design, census, sums_at
        self._layout, self._origin = layout_of(design), np.zeros(design.size)
        prior: Floats | float = _PRIOR
        if isinstance(family, Likelihood):
            self._origin = constant_point(family, design, census)
            prior = _PRIOR * units_of(family, design, self._origin)
        else:
            constant = _constant(family, design, census)
            self._origin[0] = _clear_of_offsets(family, census, constant)
            prior = _PRIOR * (abs(constant) if family.link.is_power else 1)
        self.point, self._ridge = self._origin, np.zeros(design.size)
        first = self._sums(self._origin, Wanted.NONE)
        if math.isfinite(first.deviance) and not family.is_quadratic:
            dispersion = first.pearson / census.rows if first.pearson > 0 else 1.0
            self._ridge = dispersion * np.square(_sizes(design, census) / prior)
            self._climb()

    def with_theta(self) -> OwnFit:
        self.family = replace(self.family, theta=THETAS[int(np.argmax(self._likelihoods()))])
        self._climb()
        return replace(self.finish(), likelihoods=np.nan_to_num(self._likelihoods()))

    def finish(self) -> OwnFit:
        packing = OwnFit.packing(self.family, self._design)
        packed = self._sums_at(self.family, packing, self.point)
        assert not isinstance(packed, Sums)
        is_valid = math.isfinite(packing.unpack(packed).deviance)
        return OwnFit(
            self._design, self.point, packed if is_valid else packed * np.nan, np.zeros(0)
        )

    def _climb(self) -> None:
        """It ends at a point that it has seen to be valid."""
        lowest = math.inf

        def objective(point: Floats) -> Sums:
            nonlocal lowest
            sums, away = self._sums(point, Wanted.information(self.family)), point - self._origin
            if (deviance := sums.deviance + float(away @ (self._ridge * away))) < lowest:
                lowest, self.point = deviance, point
            return replace(
                sums,
                deviance=deviance,
                score=sums.score - self._ridge * away,
                observed=plus_diagonal(sums.observed, self._ridge),
                expected=plus_diagonal(sums.expected, self._ridge),
            )

        space = Subspace.whole(self._design.size)
        search = objective, space, self.point, self._census.rows
        maximise(*search, most=_SCANS, is_concave=self.family.is_concave)

    def _likelihoods(self) -> Floats:
        found = self._sums(self.point, Wanted.NONE, THETAS).at_thetas
        return np.asarray(found[:, CONSTANT] - found[:, DEVIANCE] / 2)

    def _sums(self, point: Floats, wanted: Wanted, thetas: tuple[float, ...] = ()) -> Sums:
        packing = Packing(self._layout, wanted, thetas)
        found = self._sums_at(self.family, packing, point)
        return found if isinstance(found, Sums) else packing.unpack(found)


def _constant(family: Family, design: Design, census: Census) -> float:
    """The linear predictor of a mean near the responses' that the link can give."""
    mean, edges = (
        census.response_total(design.event) / census.weight,
        family.edges,
    )
    if mean in edges:
        mean += (0.5 - mean) / (census.rows + 1)
    elif mean <= 0 and not family.is_quadratic and not (family.link_name == "inverse" and mean):
        mean = spread_of(census, RESPONSE) / 10
    return float(family.link.eta(np.array([mean]))[0])


def _clear_of_offsets(family: Family, census: Census, constant: float) -> float:
    """An intercept that gives that to a typical row, and keeps all within the link's bound."""
    if (offset := census.moments.get(OFFSET)) is None:
        return constant
    low, high = family.eta_range
    if math.isfinite(high - low):
        return (low + high - offset.low - offset.high) / 2
    return constant - (offset.low if low == 0 else offset.high if high == 0 else offset.mean)


def _sizes(design: Design, census: Census) -> Floats:
    """Of each column's typical value."""
    sizes = np.ones(design.size)
    for term, span in zip(design.terms, design.spans, strict=True):
        plain = (x.label for x in design.numerics(term) if x.label not in design.bases)
        sizes[span] = math.prod(spread_of(census, label) for label in plain)
    return sizes
