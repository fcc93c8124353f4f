"""What is reported of one random intercept of very many levels, and how far off that may be."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.remainders import DRAWS, EITHER_WAY
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.many_groups import GroupsMaximum
from pilotglm.estimation.solvers.separation import Separation
from pilotglm.formula.calls.groupings import group_name
from pilotglm.inference.accuracy import Accuracy, in_std_errors
from pilotglm.inference.outcome import LevelEffects, Outcome
from pilotglm.inference.row_checks import RowChecks
from pilotglm.inference.shaped.findings import Shaped
from pilotglm.inference.shaped.random import ZERO, Mixed, on_boundary
from pilotglm.inference.summaries import RandomEffect
from pilotglm.inference.tests import Comparison
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.distributions import Totals
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import covariance_among

PARTS = 16  # of the sampled levels, whose differences show the sample's error
_UNSEEN = 0.5  # of the change in a level's information, which its sums alone may get wrong


@dataclass(frozen=True, eq=False)
class GroupsFit:
    maximum: GroupsMaximum
    aliased: Directions
    model: Expansion
    null: Expansion  # of the intercept alone
    chances: Floats  # each level's, of being sampled whole

    @property
    def null_maximum(self) -> tuple[Floats, float]:
        """The point, and the deviance that one step gains."""
        total, factor = self.null.total, cholesky(self.null.total.observed)
        step = 0 * total.score if factor is None else factor.solve(total.score)
        return self.null.request.coefficients + step, float(step @ total.score)

    @cached_property
    def moves(self) -> Floats:
        """From where the workers summed: the coefficients', and then the effects'."""
        return np.asarray(
            np.append(self.maximum.point, self.maximum.effects) - self.model.request.coefficients
        )

    @property
    def step(self) -> float:
        """At least the longest move of any coefficient, in standard errors; and of most effects."""
        own = np.sqrt(np.append(self.maximum.covariance.diagonal(), self.maximum.variances))
        moves, size = in_std_errors(self.moves[:, None], own), len(self.maximum.point)
        return float(max(np.abs(moves[:size]).max(), 10 * np.sqrt(np.mean(moves[size:] ** 2))))


def outcome_of(setup: Setup, fit: GroupsFit) -> Outcome:
    found, design, size = fit.maximum, setup.design, setup.design.size
    assert setup.shaping is not None and setup.elimination is not None
    (label,), information = design.random, fit.model.total.observed.diagonal()[size:]
    varies = bool(found.spread**2 / found.dispersion * information.mean() > ZERO)
    effects, errors = (
        tuple((x * varies + 0.0).tolist()) for x in (found.effects, np.sqrt(found.variances))
    )
    levels = tuple(design.name_of(label, each) for each in design.levels[label])
    effect = RandomEffect(
        group_name(label), "Intercept", float(found.spread * varies), (), levels, effects, errors
    )
    notices = list(
        on_boundary([f"the variance of Intercept by {effect.group} is zero"] * (not varies))
    )
    rank = size - len(fit.aliased.columns)
    mixed = Mixed(
        (effect,), found.covariance, _log_likelihood(setup, found, rank), 1, 0.0, 0.0, notices
    )
    tests = [
        (x, count := len(np.setdiff1d([*x.fixed], fit.aliased.columns)) + len(x.ties), count)
        for x in setup.shaping.tests
    ]
    none = np.zeros(size, bool)
    shaped = Shaped(rank + found.df, rank, (), (), none, none, {}, tests, True, mixed)
    accuracy, null = _accuracy(setup, fit), fit.null.total.deviance - fit.null_maximum[1]
    drawn = 0 if fit.model.second is None else fit.model.second.rows
    factor = cholesky(
        np.asarray(covariance_among(found.covariance, np.flatnonzero(found.covariance.diagonal())))
    )
    return Outcome(
        estimate=found.point,
        covariance=found.covariance,
        dispersion=found.dispersion,
        deviance=found.deviance,
        comparisons=[Comparison(null, max(null - found.deviance, 0), round(shaped.df) - 1)],
        aliased=fit.aliased,
        separation=Separation(Directions.none(size)),
        accuracy=accuracy,
        rows=RowChecks(drawn, np.full(len(setup.shards), np.nan), False, 0.0, []),
        smallest_pivot=factor.smallest_pivot if factor else 0.0,
        converged=found.converged,
        exact=accuracy.is_exact and found.converged,
        notices=notices,
        start=fit.model.request.coefficients[:size],
        shaped=shaped,
        levels=LevelEffects(found.effects * varies, np.zeros((len(levels), size))),
    )


def _log_likelihood(setup: Setup, found: GroupsMaximum, rank: int) -> float:
    """Laplace's, or REML's."""
    census, family, rows = setup.census, setup.family, setup.census.observations
    totals = Totals(rows, census.weight, census.constant)
    if not family.is_quadratic:
        return family.log_likelihood(found.criterion, totals)
    of_weights = family.log_likelihood(rows, totals) + rows * (1 + math.log(2 * math.pi)) / 2
    turned = Centring.of_contrasts(setup.design).coefficients(np.eye(setup.design.size))
    constant = (rows - rank) * (1 + math.log(2 * math.pi / (rows - rank)))
    return float(of_weights + np.linalg.slogdet(turned)[1] - (found.criterion + constant) / 2)


def _accuracy(setup: Setup, fit: GroupsFit) -> Accuracy:
    found, size, centring = fit.maximum, setup.design.size, setup.centring
    if found.by_part is None:
        return Accuracy(np.zeros((size, DRAWS)))
    errors = np.sqrt(centring.variances(found.covariance))
    moves, changes = (own[bool((fit.chances == 1).any()) :] for own in found.by_part)
    draws, relative = np.zeros((size + 1, DRAWS)), np.zeros(size)
    if (count := len(moves)) > 1:  # by Student's t, since the parts are few
        rng = np.random.default_rng(0)
        mixtures = rng.standard_normal((count, DRAWS)) * np.sqrt(
            count / rng.chisquare(count - 1, DRAWS)
        )
        draws = (moves - moves.mean(axis=0)).T @ mixtures
        relative = (
            np.nan_to_num(
                changes.std(axis=0, ddof=1) * math.sqrt(count) / found.covariance.diagonal()
            )
            / 2
        )
    # The levels that could not be sampled.
    weights, effects = fit.model.total.observed.diagonal()[size:], fit.moves[size:]
    own = np.append(fit.moves[:size], 0 * effects)
    typical = math.sqrt(own @ (fit.model.total.observed @ own) / weights.sum())
    change = _UNSEEN * (weights * (fit.chances == 0)) @ (np.abs(effects) + typical) / weights.sum()
    distances = in_std_errors(centring.coefficients(draws[:-1]), errors)
    distances += change * (1 + fit.step) * EITHER_WAY
    return Accuracy(distances, std_errors=relative + change / 2, step=fit.step)
