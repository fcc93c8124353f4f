"""The method with backward selection, in order."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

from pilotglm.estimation.approximations.coverage import poorly_sampled
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup, first_round
from pilotglm.estimation.solvers.pilot import fit_pilot, require_finite
from pilotglm.estimation.solvers.theta import ThetaSearch
from pilotglm.estimation.starts.calibration import Calibration
from pilotglm.fitting.goals.backward.chosen import Chosen
from pilotglm.fitting.goals.backward.elimination import Elimination
from pilotglm.fitting.goals.backward.nested import Nested
from pilotglm.fitting.goals.backward.report import Reporter, SelectedOutcome
from pilotglm.fitting.schemes.damped_search import refine
from pilotglm.fitting.workers import Workers
from pilotglm.inference.criteria import Criterion
from pilotglm.inference.judge import Judge
from pilotglm.inference.outcome import Outcome, conclude, require_valid
from pilotglm.options import FitOptions
from pilotglm_common.numerics.arrays import Floats


def estimate_selected(
    formula: str, options: FitOptions, cluster: Workers, pool: Executor | None
) -> tuple[Setup, SelectedOutcome]:
    with first_round(formula, options, cluster, pool) as setup:
        # Round 2 is the whole model's. No test can have a point before the model is chosen.
        conclusion = Reporter(setup)
        fitted = _Fitted(replace(setup, submodels=setup.submodels[:2]))
        if setup.has_rounds_left and not _is_sound(fitted.latest[0]):
            fitted.refine()

        # Every model within it is fitted on its surrogate.
        criterion = Criterion(str(options.select), setup.model.family, setup.pooled.census)
        walk = Elimination(fitted.nested(), criterion, ())
        terms = walk.run({}, setup.has_rounds_left)

        # Only on request: where it paused in doubt, fit the contenders exactly, and walk on.
        while terms is not None:
            chosen = Chosen(fitted.setup, walk.kept)
            own = chosen.setup(conclusion.dropping(chosen.design, terms))
            fitted = _Fitted(own, chosen.point(walk.model.maximum.point))
            known = dict(zip(terms, fitted.refine().comparisons[1:], strict=True))
            walk = Elimination(fitted.nested(), criterion, walk.steps)
            terms = walk.run(known, setup.has_rounds_left)

        chosen = Chosen(fitted.setup, walk.kept)
        own = chosen.setup(conclusion.nulls(chosen.design))
        outcome = conclusion.on_surrogate(fitted.nested(), walk, chosen, own)

        # And then fit the chosen model exactly.
        if setup.has_rounds_left and not outcome.exact:
            outcome = _Fitted(own, outcome.estimate).refine()
        return conclusion.finished(own, outcome, walk)


class _Fitted:
    """A model and its nulls after one round, from the calibrated pilot or from a given start."""

    def __init__(self, setup: Setup, start: Floats | None = None) -> None:
        self.setup, self._theta = setup, ThetaSearch(setup)
        fits = [fit_pilot(x, setup.pilot_rows(x, self._theta.family)) for x in setup.submodels]
        require_finite(fits[0])
        calibration = Calibration(fits[0], setup.pooled)
        points = [(fit, calibration.start(fit)) for fit in fits]
        points[0] = points[0] if start is None else (fits[0], start)
        expansions = setup.compute_derivatives(points, setup.first_plan(points), self._theta.nodes)
        self.latest: Sequence[Surrogate] = self._theta.carry(list(map(Surrogate, fits, expansions)))
        self._first = self.latest[0]

    def refine(self) -> Outcome:
        judge, most = Judge(self.setup), self.setup.options.max_rounds or 2
        self.latest = refine(self.setup, self.latest, most, self._theta, judge.unsettled)
        return conclude(judge, self._first, self.latest)

    def nested(self) -> Nested:
        require_valid(self.setup, self.latest[0])
        return Nested(self.setup, self._theta, self.latest, self._first.total.gram)


def _is_sound(whole: Surrogate) -> bool:
    """Whether its errors can be taken at their word."""
    is_found = whole.valid and whole.maximum.converged and whole.separation.proven
    return is_found and (whole.rows.family.is_quadratic or not len(poorly_sampled(whole)))
