"""From a method's outcome to the table that the user reads."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pilotglm.estimation.setup.pooling import ShardSummary
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.theta import ThetaFit
from pilotglm.inference.covariance import small_sample_factor
from pilotglm.inference.outcome import Outcome, without_aliased
from pilotglm.inference.summaries import Statistic
from pilotglm.inference.tests import Comparison
from pilotglm.inference.wald import wald_statistic
from pilotglm.inference.warnings.accuracy import other_maxima, statistic_errors
from pilotglm.inference.warnings.fit import separated_columns, typical_values, warnings_of
from pilotglm.inference.warnings.sandwich import fixed_effects_of
from pilotglm.results.columns_shown import as_fitted, as_shown, with_theta_apart
from pilotglm.results.groups import with_groups_apart
from pilotglm.results.record import (
    AccuracyFigures,
    Clustering,
    Coefficient,
    Covariate,
    Figures,
    Record,
    ShardFigures,
    Test,
    critical_value,
    numbers,
    two_sided_p,
)
from pilotglm.transports.ledger import Ledger
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.bases import Smooth
from pilotglm_common.model.census import Census, Moments
from pilotglm_common.model.distributions import Totals
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.model.factors import Level
from pilotglm_common.model.families import Family
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.dependence import led_in
from pilotglm_common.numerics.from_scipy import special
from pilotglm_common.numerics.low_rank import (
    Covariance,
    LowRank,
    mapped,
    mirror,
    plus_products,
)

# Fewer rows than this have no means reported, since the result must hold no row of data.
_LEAST_ROWS_FOR_MEANS = 5
# The variance of the linear predictor along a separated direction: vast, as R's is.
_SEPARATED_VARIANCE = 1e6


def record_of(setup: Setup, outcome: Outcome, ledger: Ledger, seconds: float) -> Record:
    if outcome.penalised is not None and outcome.coefficients is not None:
        record = _described(
            setup, outcome, ledger, seconds, outcome.penalised.df, np.ones(setup.design.size, bool)
        )
        record = _penalised(replace(record, penalised=outcome.penalised), outcome.coefficients)
    else:
        record = _with_inference(setup, outcome, ledger, seconds)
    record = with_theta_apart(replace(record, selected=outcome.selected))
    record = with_groups_apart(record, setup, outcome)
    return as_fitted(as_shown(record)) if record.design.hidden else record  # with no intercept


def _penalised(record: Record, coefficients: Floats) -> Record:
    """A penalised fit has no standard errors, for theta or for any coefficient."""
    pairs = zip(record.design.names, numbers(coefficients), strict=True)
    assert record.accuracy is not None
    return replace(
        record,
        figures=replace(record.figures, theta_std_error=None),
        coefficients=tuple(
            Coefficient.absent(name)._replace(estimate=value) for name, value in pairs
        ),
        accuracy=record.accuracy._replace(std_errors=None, tests=()),
    )


def _with_inference(setup: Setup, outcome: Outcome, ledger: Ledger, seconds: float) -> Record:
    if setup.design.contrasts and len(outcome.aliased.columns):
        users = setup.centring.coefficients
        outcome = replace(outcome, aliased=led_in(outcome.aliased, users, typical_values(setup)))
    separated, separation = separated_columns(setup, outcome)
    centred = _centred_covariance(setup, outcome)
    covariance = setup.centring.covariance(centred)
    if not isinstance(covariance, LowRank):
        covariance = mirror(covariance)  # by its lower triangle, which is what is saved

    def column(vector: Floats | None) -> Floats:
        if vector is None:
            return np.full(setup.design.size, math.nan)
        values = setup.centring.coefficients(without_aliased(setup, outcome, vector))
        values[outcome.aliased.columns] = math.nan
        return values

    estimates = column(outcome.estimate)
    unusable = separated | np.isnan(estimates)
    record = _described(setup, outcome, ledger, seconds, _df(setup, outcome), ~unusable)
    pinned = False if outcome.on_bound is None else outcome.on_bound
    if (shaped := outcome.shaped) is not None:
        pinned, estimates[list(shaped.at_bounds)] = (
            pinned | shaped.is_bound,
            list(shaped.at_bounds.values()),
        )
        record = replace(
            record, smooths=shaped.smooths, constraints=shaped.constraints, df=shaped.df
        )
    no_variance = outcome.sandwich is not None and outcome.sandwich.none
    with np.errstate(all="ignore"):
        errors = np.where(unusable | pinned | no_variance, math.nan, np.sqrt(covariance.diagonal()))
        statistics, half = estimates / errors, critical_value(0.95, record.t_freedom) * errors
    table = [estimates, errors, statistics, two_sided_p(statistics, record.t_freedom)]
    table += [estimates - half, estimates + half, column(outcome.one_step), column(outcome.start)]

    tests = tuple(
        _test(submodel.hypothesis.text, comparison, outcome.dispersion)
        for submodel, comparison in zip(setup.submodels[1:], outcome.comparisons, strict=True)
    )
    fewest = min(setup.cluster_counts, default=math.inf)
    sandwich = estimates, covariance, ~np.isnan(errors), fewest - 1
    aliased = outcome.aliased._replace(vectors=setup.centring.coefficients(outcome.aliased.vectors))
    walds = [
        (null, x.df, x.df)
        for null, x in zip(setup.nulls, tests, strict=True)
        if setup.options.sandwich
    ]
    wald_tests = tuple(
        _wald(
            Test(null.text, None, df, None), wald_statistic(null, count, *sandwich, aliased), record
        )
        if df > 0
        else Test(null.text, 0.0, 0, None)
        for null, count, df in (shaped.tests if shaped else walds)
    )
    effects = fixed_effects_of(setup, outcome).terms
    asked = [
        x
        for x in wald_tests[setup.options.sandwich :]
        if x.hypothesis in setup.options.tests or x.hypothesis not in effects
    ]
    return replace(
        record,
        coefficients=tuple(map(Coefficient, setup.design.names, *map(numbers, table))),
        tests=tests,
        warnings=(*filter(None, [separation]), *record.warnings, *_withheld(asked)),
        covariance=covariance,
        centred=centred if isinstance(centred, LowRank) else centred[setup.centring.changed],
        wald_tests=wald_tests,
        fixed_effects=effects,
        unidentified=_unidentified(setup, outcome),
    )


def _df(setup: Setup, outcome: Outcome) -> float:
    if outcome.shaped is not None:
        return outcome.shaped.df
    return setup.design.size - setup.uncounted - len(outcome.aliased.columns)


def _described(
    setup: Setup, outcome: Outcome, ledger: Ledger, seconds: float, df: float, judged: Mask
) -> Record:
    """All but the coefficients, their covariance and the tests."""
    census, family, hidden = setup.census, setup.family, setup.design.hidden
    judged, findings = judged & (np.arange(len(judged)) >= hidden), outcome.findings
    theta, unknown = outcome.accuracy.theta, LowRank.unknown(setup.design.size)
    alpha, mixed = theta.alpha if theta else 0.0, outcome.shaped and outcome.shaped.mixed
    totals = Totals(
        census.observations, census.weight, theta.constant if theta else census.constant
    )
    log_likelihood = family.log_likelihood(
        deviance := max(outcome.deviance, family.least_deviance), totals
    )
    options, overall = setup.options, outcome.comparisons[0]
    figures = Figures(
        formula=setup.formula,
        method=options.method,
        cov="clustered" if options.cluster and options.cov in ("model", "robust") else options.cov,
        sampling=options.sampling,
        seed=int(options.seed),
        rounds=len(ledger.rounds),
        rows=census.observations,
        rows_dropped=census.dropped,
        rows_zero_weight=census.zero_weight,
        missing=dict(sorted(census.missing.items(), key=lambda pair: (-pair[1], pair[0]))),
        pilot_rows=setup.pilot.rows,
        log_likelihood=_finite(log_likelihood),
        deviance=_finite(deviance),
        null_deviance=_finite(overall.deviance),
        dispersion=_finite(outcome.dispersion),
        aic=_finite(2 * (df + family.has_dispersion + bool(alpha) - log_likelihood)),
        df_residual=census.observations - round(df),
        df_null=census.observations - len(setup.submodels[1].space.free) + setup.uncounted,
        mle_distance=_finite(
            math.hypot(
                outcome.accuracy.worst(judged)[0],
                findings.coarseness if findings else 0,
                mixed.distance if mixed else 0,
            )
        ),
        seconds=seconds,
        rows_excluded=census.excluded,
        theta_std_error=_finite(theta.std_error / alpha**2) if theta and alpha else None,
        df_clusters=min(counts) - 1 if (counts := setup.cluster_counts) else None,
        total_weight=float(census.weight),
        events=_events(setup) if setup.model.times else None,
    )
    return Record(
        figures,
        _fitted_model(setup.model, theta),
        replace(setup.design, baseline=outcome.baseline) if findings else setup.design,
        coefficients=(),
        tests=(),
        warnings=(*warnings_of(setup, outcome, judged), *dict.fromkeys(ledger.notices)),
        communication=tuple(ledger.rounds),
        shards=tuple(
            _shard(setup, shard, float(residual))
            for shard, residual in zip(setup.shards, outcome.rows.shard_residuals, strict=True)
        ),
        covariates=tuple(
            _covariate(name, moments, census.rows, options.sampling != "none")
            for name, moments in _covariates(setup, census).items()
            if census.rows >= _LEAST_ROWS_FOR_MEANS
        ),
        covariance=unknown,
        centred_estimate=without_aliased(setup, outcome, outcome.estimate),
        centred=unknown,
        accuracy=_accuracy(setup, outcome),
        log_range="passed" if outcome.rows.far_out else "within",
        wald_tests=(),
        clusters=tuple(map(Clustering, options.cluster, setup.cluster_counts)),
        cv=outcome.cv,
        non_event=_non_event(setup.design.event, census),
        proportional_hazards=_of_statistics(findings.proportional_hazards) if findings else (),
        log_rank=_of_statistics(findings.log_rank) if findings else (),
        kaplan_meier=findings.curves if findings else (),
    )


def _of_statistics(found: Sequence[Statistic]) -> tuple[Test, ...]:
    return tuple(_chi_squared(Test(name, None, df, None), value) for name, value, df in found)


def _events(setup: Setup) -> int:
    """The second of the outcomes is an event under every kind of censoring."""
    return int(setup.census.cells[()].at([setup.design.outcomes])[1])


def _non_event(event: Level | None, census: Census) -> Level | None:
    return (
        None if event is None else next((x for x in census.cells[()].levels[0] if x != event), None)
    )


def _withheld(wald_tests: Sequence[Test]) -> Iterator[Notice]:
    if names := [repr(x.hypothesis) for x in wald_tests if x.df and x.statistic is None]:
        yield Notice(
            "no-wald-test",
            f"There is no Wald test of {listed(names, 5)}: the covariance of its coefficients is "
            "not positive definite, or not known, as on a constraint. Test fewer at once.",
        )


def _fitted_model(model: Model, theta: ThetaFit | None) -> Model:
    if theta is None:
        return model
    if not theta.alpha:
        return replace(model, family=Family("poisson", model.family.link_name))
    return replace(model, family=replace(model.family, theta=1 / theta.alpha))


def _covariate(name: str, moments: Moments, rows: int, has_extremes: bool) -> Covariate:
    mean, spread = moments.mean, math.sqrt(moments.squares / rows)
    ends = max(moments.low, mean - 3 * spread), min(moments.high, mean + 3 * spread)
    return Covariate(name, mean, spread, *(ends if has_extremes else (None, None)))


def _covariates(setup: Setup, census: Census) -> dict[str, Moments]:
    """A basis goes by its argument."""
    labels, bases = (each.label for each in setup.model.variables), setup.design.bases
    return {
        bases[label].argument if label in bases else label: census.moments[label]
        for label in labels
        if label in census.moments and label not in setup.design.levels
    }


def _accuracy(setup: Setup, outcome: Outcome) -> AccuracyFigures:
    """The paper's other methods have errors and tests of their own, which are not judged."""
    if setup.options.method not in ("corrected", "global"):
        return AccuracyFigures(False, 0, None, None, (None,) * len(outcome.comparisons))
    accuracy = outcome.accuracy
    errors = map(
        _finite,
        (math.hypot(accuracy.worst_std_error, np.max(accuracy.buckets)), accuracy.dispersion),
    )
    tests = tuple(map(_finite, statistic_errors(outcome)))
    exact = outcome.exact and not (outcome.rows.stopped or any(other_maxima(setup, outcome)))
    return AccuracyFigures(
        exact, outcome.rows.second_sample_rows, next(errors), next(errors), tests
    )


def _centred_covariance(setup: Setup, outcome: Outcome) -> Covariance:
    found, separated = outcome.covariance, outcome.separation.directions
    if setup.options.cov == "HC1":
        found = found * small_sample_factor(setup, _df(setup, outcome))
    if len(separated.led):
        found = plus_products(found, separated.vectors, _SEPARATED_VARIANCE)
    added = np.bincount(separated.lone, minlength=len(found)) * _SEPARATED_VARIANCE
    if isinstance(found, LowRank):
        found = replace(found, own=found.own + added)
    elif added.any():
        found = found + np.diag(added)
    return mapped(found, lambda columns: without_aliased(setup, outcome, columns))


def _unidentified(setup: Setup, outcome: Outcome) -> Floats:
    """Two random mixtures of the aliased directions, so that no row escapes both by chance."""
    aliased, typical = outcome.aliased, typical_values(setup)
    shares = np.random.default_rng(0).uniform(1, 2, (len(aliased.columns), 2))
    sizes = np.abs(aliased.vectors * typical[:, None]).max(axis=0)
    for k, vector in enumerate(aliased.vectors.T if setup.shaping else ()):
        shares[k] *= not _is_one_line(setup, np.abs(vector * typical) > 1e-6 * sizes[k])
    mixed = (aliased.vectors / sizes) @ shares[: len(aliased.led)]
    mixed[aliased.lone] += shares[len(aliased.led) :] / typical[aliased.lone, None]
    return np.array(mixed.T[: 2 * bool(len(aliased.columns))])


def _is_one_line(setup: Setup, involved: Mask) -> bool:
    """Whether a smooth repeats another term's straight line, which it then does in new rows too."""
    design, nodes = setup.design, {x.label: x.expression for x in setup.model.variables}
    spans = zip(design.terms, design.spans, strict=True)
    labels = {
        x.label for term, span in spans if involved[span].any() for x in design.numerics(term)
    }
    columns = {frozenset(columns_of(nodes[label])) for label in labels}
    return len(columns) == 1 and any(isinstance(design.bases.get(x), Smooth) for x in labels)


def _wald(test: Test, statistic: float | None, record: Record) -> Test:
    """Where a clustered t has few degrees of freedom, so has the F of several coefficients."""
    if statistic is None or not (record.clusters and record.t_freedom):
        return _chi_squared(test, statistic)
    p_value = float(special("fdtrc")(test.df, record.t_freedom, max(statistic, 0) / test.df))
    return test._replace(statistic=statistic, p_value=p_value)


def _test(hypothesis: str, comparison: Comparison, dispersion: float) -> Test:
    if comparison.df <= 0:
        return Test(hypothesis, 0.0, 0, None)
    known = dispersion > 0 and math.isfinite(comparison.excess)
    statistic = _finite(max(comparison.excess, 0.0) / dispersion) if known else None
    return _chi_squared(Test(hypothesis, None, comparison.df, None), statistic)


def _chi_squared(test: Test, statistic: float | None) -> Test:
    upper_tail = special("gammaincc")
    p_value = None if statistic is None else float(upper_tail(test.df / 2, statistic / 2))
    return test._replace(statistic=statistic, p_value=p_value)


def _shard(setup: Setup, shard: ShardSummary, residual: float) -> ShardFigures:
    census, event = shard.census, setup.design.event
    counts = shard.name, census.observations, census.dropped, shard.pilot_rows
    if census.rows < _LEAST_ROWS_FOR_MEANS:
        return ShardFigures(*counts, None, None, {})
    response = census.response_total(event) if setup.family.is_glm else math.nan
    means = {name: moments.mean for name, moments in _covariates(setup, census).items()}
    predicted = (response - residual) / census.weight
    return ShardFigures(*counts, _finite(response / census.weight), _finite(predicted), means)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
