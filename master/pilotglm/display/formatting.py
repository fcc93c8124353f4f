"""Numbers and sentences that the text summary and the report share."""

import math
from collections.abc import Iterator, Sequence

from pilotglm.display.short_names import ShortNames
from pilotglm.display.tables import Table
from pilotglm.results.record import Coefficient, Record, Test
from pilotglm.transports.ledger import Round
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import counted, listed, size
from pilotglm_common.model.bases import Smooth, Spline
from pilotglm_common.model.cluster_keys import COUNTED
from pilotglm_common.model.columns.dates import DAY, SECOND
from pilotglm_common.model.columns.times import local_label
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.expressions import Call, Column, Expression
from pilotglm_common.model.factors import level_name
from pilotglm_common.model.families import Family
from pilotglm_common.model.model import Model

_RATIOS = {"logit": "Odds ratio", "cloglog": "Hazard ratio"}
RATIO_LINKS = ("log", *_RATIOS)


def number(value: float | None, digits: int = 5) -> str:
    if value is None or math.isnan(value):
        return "NA"
    if value and not 1e-3 <= abs(value) < 10**digits:
        return f"{value:.{min(digits - 1, 3)}e}"
    return f"{value:#.{digits}g}".rstrip(".")


def fixed(value: float | None, decimals: int = 2) -> str:
    if value is None or abs(value) >= 1e12 or 0 < abs(value) < 10**-decimals:
        return number(value, 3)
    return f"{value:,.{decimals}f}"


def effective(df: float) -> str:
    return f"{df:,.2f}".removesuffix(".00")


def statistic(value: float | None) -> str:
    return f"{value:.2f}" if value is not None and abs(value) < 1e5 else number(value, 2)


def p_value(value: float | None) -> str:
    if value is None:
        return "NA"
    if value < 2e-16:
        return "<2e-16"
    return f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}"


def stars(value: float | None) -> str:
    marks = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
    return next((mark for bound, mark in marks if value is not None and value < bound), "")


def exp(value: float | None) -> float | None:
    return None if value is None else math.exp(value) if value < 709 else math.inf


def ratios(each: Coefficient, digits: int = 4) -> list[str]:
    """A ratio and its interval's ends, with the digits that show how far from 1 they are."""
    values = (each.estimate, each.ci_low, each.ci_high)
    size = max((abs(value) for value in values if value), default=1)
    digits = min(digits + max(-math.floor(math.log10(size)) - 1, 0), 12)
    return [number(exp(value), digits) for value in values]


def ratio_name(family: Family) -> str:
    """What exp(coefficient) is called, under the links that give it a meaning."""
    if family.response_kind == "counts" and family.link_name != "probit":
        return "Ratio"  # of rates in one part, and of odds or hazards in the other
    if family.response_kind == "times" and family.link_name == "log":
        return "Hazard ratio" if family.has_risk_sets else "Time ratio"
    if family.name == "ordinal" and family.link_name == "cloglog":
        return "1 / hazard ratio"
    if family.link_name == "log":
        if family.predicts_probabilities:
            return "Risk ratio"
        return "Rate ratio" if family.edges else "Mean ratio"
    if family.link_name not in _RATIOS:
        raise UsageError(
            f"exp(coefficient) is not a ratio under the {family.link_name} link. --exponentiate "
            "needs log, logit or cloglog."
        )
    return _RATIOS[family.link_name]


def family(record: Record) -> str:
    model, own = record.model, record.model.family
    kind = own.name
    for name, value in (("power", own.power), ("theta", own.theta)):
        kind += "" if value is None or record.figures.theta_std_error else f" ({name} {value:g})"
    if own.has_risk_sets:
        kind += f", with {own.ties.capitalize()}'s rule for ties"
    else:
        kind += f", {own.link_name} link" + " for the zeros" * (own.response_kind == "counts")
    if record.design.has_cuts:
        kind += f"; the outcomes rise as {listed(record.design.outcome_names, 8)}"
    if own.censoring:
        kind += "; late entry" if own.censoring == "counting" else f"; {own.censoring} censoring"
    if record.design.event is not None:
        kind += f"; the event is {model.response.label} = {level_name(record.design.event)}"
    if model.weights is not None:
        kind += f"; weights {model.weights.label}"
    if model.frequencies is not None:
        kind += f"; frequencies {model.frequencies.label}"
    return kind


def facts(record: Record) -> list[tuple[str, str]]:
    """What was fitted, on what, and how."""
    figures, model = record.figures, record.model
    rows = f"{figures.rows:,} in {counted(len(record.shards), 'shard')}"
    if model.where is not None:
        rows += f"; {figures.rows_excluded:,} left out by where"
    if figures.rows_dropped:
        causes = listed([f"{name} {count:,}" for name, count in figures.missing.items()], 6)
        rows += f"; {figures.rows_dropped:,} dropped as missing ({causes})"
    if figures.rows_zero_weight:
        rows += f"; {figures.rows_zero_weight:,} left out for zero weight"
    method = f"{figures.method}, with a {figures.sampling} pilot of {figures.pilot_rows:,} rows"
    if figures.sampling == "none":
        method = "from each shard's own fit and sums, with no rows"
    elif figures.method == "corrected":
        second = record.accuracy.second_sample_rows if record.accuracy else 0
        samples = f"samples of {figures.pilot_rows:,} and {second:,}"
        samples = samples if second else f"a sample of {figures.pilot_rows:,}"
        method = f"corrected, on all rows, guided by {samples}"
    if figures.cov in ("robust", "HC1") and not record.clusters:
        method += f"; robust ({'HC1' if figures.cov == 'HC1' else 'HC0'}) standard errors"
    if record.clusters and not record.penalised:
        ways = (
            f"{x.column} ({'about ' * (x.clusters > COUNTED)}{x.clusters:,})"
            for x in record.clusters
        )
        kind = f"{figures.cov} " * (figures.cov != "clustered")
        method += f"; {kind}standard errors clustered by {' and '.join(ways)}"
        method += f", and t on {figures.df_clusters:,} df" if _has_f_tests(record) else ""
    where = [] if model.where is None else [("Where", model.where.label)]
    found = [("Formula", figures.formula), *_chosen_by(record), *where, ("Family", family(record))]
    values = "; ".join(f"{name} = {x:.6g}" for name, x in record.design.summaries.items())
    summaries = [("Summary", values)] * bool(values)
    events = (
        [] if figures.events is None else [("Events", f"{figures.events:,} rows are not censored")]
    )
    return [
        *found,
        ("Rows", rows),
        *events,
        ("Method", method),
        *_knots(record),
        *summaries,
        *_binding(record),
    ]


def _binding(record: Record) -> Iterator[tuple[str, str]]:
    if record.constraints:
        own = "; ".join(each.constraint for each in record.constraints if each.binds)
        yield "Binding", own or "none of the constraints"


def _chosen_by(record: Record) -> Iterator[tuple[str, str]]:
    if own := record.selected:
        yield "Chosen", f"by {own.criterion.upper()}, from {own.full_formula}"
    if (found := record.penalised) is None:
        return
    kind = {0.0: "ridge", 1.0: "lasso"}.get(
        found.l1_ratio, f"elastic net, L1 ratio {found.l1_ratio:g}"
    )
    how = f", the best by {found.criterion.upper()}" if found.criterion else ""
    how = ", the largest within one standard error by CV" if found.criterion == "cv" else how
    pairs = zip(record.coefficients, found.spreads, strict=True)
    kept = [bool(each.estimate) for each, spread in pairs if spread]
    size = f"{sum(kept):,} of {counted(len(kept), 'penalised coefficient')} nonzero"
    freedom = f"; {effective(found.df)} effective degrees of freedom" * (found.l1_ratio < 1)
    yield "Penalty", f"{found.penalty:.6g} ({kind}){how}; {size}{freedom}"


def _knots(record: Record) -> Iterator[tuple[str, str]]:
    for variable in record.model.variables:
        basis = record.design.bases.get(variable.label)
        if isinstance(basis, Spline) and not isinstance(basis, Smooth):
            # With the digits that tell them apart, however far they are from zero.
            digits = 4 + max(round(math.log10(max(map(abs, basis.knots)) / basis.unit)), 1)
            own = [knot for knot in basis.knots if knot not in basis.joints]
            dates = as_dates(record.model, variable.expression, own)
            low, *inner, high = dates or [f"{knot:.{digits}g}" for knot in own]
            knots = ", ".join(inner) or "none"
            name = ShortNames(record.design).of(variable.label)
            yield "Knots", f"{name}: {knots}; boundary {low} and {high}"


def date_column(model: Model, node: Expression) -> ColumnType | None:
    """The type of the column of dates whose days or seconds the expression counts, if it does."""
    while isinstance(node, Call) and node.operation in ("position", "as.numeric"):
        node = node.arguments[0]
    column = model.types.get(node.name) if isinstance(node, Column) else None
    return column if column is not None and column.kind is Kind.DATE else None


def as_dates(model: Model, node: Expression, values: Sequence[float]) -> list[str] | None:
    """Values of the expression as dates, to the second and by the column's own clock."""
    if (column := date_column(model, node)) is None or max(map(abs, values)) > 1e11:
        return None
    unit = DAY // SECOND if Mark.DAYS in column.marks else 1
    return [local_label(round(x * unit) * SECOND, column.zone or "UTC") for x in values]


def tests(record: Record, with_log_rank: bool = False) -> Iterator[Table]:
    """Each kind of test that the fit has. The valid one is first."""
    names = ShortNames(record.design)

    def table(heading: str, found: Sequence[Test], law: str, *notes: str) -> Table:
        rows = [
            [names.of(x.hypothesis), fixed(x.statistic), f"{x.df:,}", p_value(x.p_value)]
            for x in found
        ]
        header = [heading, "Chisq", "Df", f"Pr(>{law})"]
        return Table(header, rows, [*notes], [stars(x.p_value) for x in found])

    if record.smooths:
        yield _smooths(record)
    if record.wald_tests and _has_f_tests(record):
        note = f"F is Chisq / Df, on Df and {record.t_freedom:,} degrees of freedom."
        yield table("Wald tests", record.wald_tests, "F", note)
    elif record.wald_tests:
        yield table("Wald tests", record.wald_tests, "Chisq")
    if record.tests:
        doubt = ["These assume the model's variance. Rely on the Wald tests."]
        yield table(
            "Likelihood ratio tests",
            record.tests,
            "Chisq",
            *doubt * (record.figures.cov != "model"),
        )
    if record.proportional_hazards:
        note = "A small p-value is a sign that the term's hazard ratio changes with time."
        yield table("Proportional hazards", record.proportional_hazards, "Chisq", note)
    if record.log_rank and with_log_rank:
        note = "Each compares the groups within any strata, and adjusts for nothing else."
        yield table("Log-rank tests", record.log_rank, "Chisq", note)


def _smooths(record: Record) -> Table:
    rows = [
        [x.name, fixed(x.edf), str(x.basis_df), fixed(x.statistic), fixed(x.df), p_value(x.p_value)]
        for x in record.smooths
    ]
    law = "Chisq" if record.t_freedom is None else "F"
    note = "Edf is a curve's effective degrees of freedom, and Most is what its k allows."
    header = ["Smooth terms", "Edf", "Most", "Chisq", "Df", f"Pr(>{law})"]
    return Table(header, rows, [note], [stars(x.p_value) for x in record.smooths])


def _has_f_tests(record: Record) -> bool:
    return bool(record.figures.df_clusters and record.t_freedom)


def goodness(record: Record) -> list[tuple[str, str]]:
    figures = record.figures
    dispersion = (
        "1 (fixed)" if record.t_freedom is None else f"{number(figures.dispersion, 6)} (Pearson)"
    )
    theta = (
        f"{number(record.model.family.theta)} (standard error {number(figures.theta_std_error, 4)})"
    )
    of_glm = [
        (
            "Null deviance",
            f"{fixed(figures.null_deviance)} on {figures.df_null:,} degrees of freedom",
        ),
        (
            "Residual deviance",
            f"{fixed(figures.deviance)} on {figures.df_residual:,} degrees of freedom",
        ),
        ("Dispersion", dispersion),
    ]
    return [
        *(of_glm if record.model.family.is_glm else _scale(record)),
        *[("Theta", theta)] * bool(figures.theta_std_error),
        (
            "Partial log-likelihood" if record.design.baseline else "Log-likelihood",
            fixed(figures.log_likelihood),
        ),
        ("AIC", fixed(figures.aic)),
        *_cross_validated(record),
        *_one_step(record),
        ("Distance from exact" if record.penalised else "Distance from MLE", distance(record)),
        ("Cost", cost(record.communication, figures.seconds)),
    ]


def _scale(record: Record) -> Iterator[tuple[str, str]]:
    if record.model.times and record.design.predictors[1:]:
        yield "Scale", number(exp(record.coefficients[record.design.intercepts[-1]].estimate))


def _cross_validated(record: Record) -> Iterator[tuple[str, str]]:
    if (cv := record.cv) is not None:
        whole = f" of whole {record.model.clusters[0].label}" if record.model.clusters else ""
        error = f"(standard error {fixed(cv.std_error)})"
        yield "CV deviance", f"{fixed(cv.deviance)} {error}, in {cv.folds} folds{whole}"


def _one_step(record: Record) -> Iterator[tuple[str, str]]:
    """How far the one-step estimate, which the JSON has, is from the one in the table."""
    gaps = [
        abs(x.one_step - x.estimate) / x.std_error
        for x in record.coefficients
        if x.one_step is not None and x.estimate is not None and x.std_error
    ]
    if gaps and record.figures.method == "corrected":
        gap = f"{max(gaps):,.0f}" if max(gaps) >= 10 else f"{max(*gaps, 1e-6):.2g}"
        yield "One-step estimate", f"corrected by up to {gap} standard errors"


def distance(record: Record) -> str:
    value = record.figures.mle_distance
    if record.accuracy is not None and record.accuracy.exact:
        return f"none; this is the exact {'penalised fit' if record.penalised else 'MLE'}"
    if value is None:
        return "unknown"
    if value < 1e-6:
        return "under 1e-06 standard errors"
    return (
        f"about {value:,.0f} standard errors"
        if value >= 10
        else f"about {value:.2g} standard errors"
    )


def cost(rounds: Sequence[Round], seconds: float) -> str:
    sent, received = sum(r.bytes_sent for r in rounds), sum(r.bytes_received for r in rounds)
    retries = sum(each.retries for each in rounds)
    return (
        f"{counted(len(rounds), 'round')}, {size(sent)} sent, {size(received)} received, "
        f"{seconds:.2f} s"
        + (f"; {retries:,} {'retry' if retries == 1 else 'retries'}" if retries else "")
    )
