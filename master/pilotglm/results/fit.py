"""The result that users hold."""

import copy
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from pilotglm.display import formatting, notebook, text
from pilotglm.inference.summaries import (
    Absorbed,
    Constraint,
    CrossValidation,
    Curve,
    PathPoint,
    RandomEffect,
    SmoothFigures,
    Step,
)
from pilotglm.options import DataSource, EvaluationOptions, Security, check_choice
from pilotglm.results import storage
from pilotglm.results.columns_shown import as_shown
from pilotglm.results.evaluation import Evaluation
from pilotglm.results.groups import effects_table
from pilotglm.results.record import Change, Coefficient, Record, Test, critical_value
from pilotglm.scoring.prediction import (
    at_times,
    check_level,
    fit_warned,
    picked,
    predict_on_workers,
    request_for,
    with_extras,
)
from pilotglm.scoring.rows import as_columns
from pilotglm.surroundings import for_a_master
from pilotglm.transports.local import sources_of
from pilotglm.transports.naming import for_shard
from pilotglm_common import limits
from pilotglm_common.errors import PilotGLMWarning, UsageError
from pilotglm_common.evaluation.prediction import PredictionRequest
from pilotglm_common.flags import declared, record_from
from pilotglm_common.message_text import counted, printable, suggestion
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import LowRank
from pilotglm_common.settings import PathLike
from pilotglm_worker.predicting.predictor import Predictor
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.reading.text.options import TextOptions


class Fit:
    """A fitted model, which `pilotglm.fit` and `pilotglm.load` return.

    Its attributes are the JSON fields of the same names, with None for null: `formula`, `family`,
    `link`, `method`, `rounds`, `rows`, `rows_dropped`, `rows_excluded`, `pilot_rows`, `theta`,
    `theta_std_error`, `deviance`, `null_deviance`, `log_likelihood`, `aic`, `dispersion`,
    `df_residual`, `mle_distance`, `exact`, `penalty`, `l1_ratio` and `effective_df`. The attributes
    `tests`, `wald_tests`, `warnings`, `smooths`, `constraints`, `absorbed`, `random_effects`,
    `path`, `steps` and `changes` are tuples of records, and so are a Cox model's
    `proportional_hazards`, `log_rank` and `kaplan_meier`. The attribute `cv` is one record,
    `outcomes` is a tuple of levels, and `provenance` is a dict.

    A notebook shows a `Fit` as tables.

    Examples:
        >>> fit.rows, fit.rounds, fit.warnings
        (160678, 2, ())
        >>> fit.tests[0].hypothesis, fit.tests[0].df
        ('model', 3)
    """

    def __init__(self, record: Record) -> None:
        self._record, self._shown, figures = record, as_shown(record), record.figures
        self.formula: str = figures.formula
        self.family: str = record.model.family.name
        self.link: str = record.model.family.link_name
        has_levels = record.model.family.response_kind == "levels"
        self.outcomes: tuple[Any, ...] = record.design.outcomes if has_levels else ()
        self.method: str = figures.method
        self.rounds: int = figures.rounds
        self.rows: int = figures.rows
        self.rows_dropped: int = figures.rows_dropped
        self.rows_excluded: int = figures.rows_excluded
        self.pilot_rows: int = figures.pilot_rows
        self.log_likelihood: float | None = figures.log_likelihood
        self.deviance: float | None = figures.deviance
        self.null_deviance: float | None = figures.null_deviance
        self.dispersion: float | None = figures.dispersion
        self.theta: float | None = record.model.family.theta
        self.theta_std_error: float | None = figures.theta_std_error
        self.aic: float | None = figures.aic
        self.df_residual: int = figures.df_residual
        self.mle_distance: float | None = figures.mle_distance
        self.exact: bool = record.accuracy is not None and record.accuracy.exact
        self.tests: tuple[Test, ...] = record.tests
        self.wald_tests: tuple[Test, ...] = record.wald_tests
        self.proportional_hazards: tuple[Test, ...] = record.proportional_hazards
        self.log_rank: tuple[Test, ...] = record.log_rank
        self.kaplan_meier: tuple[Curve, ...] = record.kaplan_meier
        self.warnings: tuple[Notice, ...] = record.warnings
        penalised, selected = self._shown.penalised, record.selected
        self.penalty: float | None = penalised.penalty if penalised else None
        self.l1_ratio: float | None = penalised.l1_ratio if penalised else None
        self.effective_df: float | None = record.effective_df
        self.smooths: tuple[SmoothFigures, ...] = record.smooths
        self.constraints: tuple[Constraint, ...] = record.constraints
        self.absorbed: tuple[Absorbed, ...] = record.groups.absorbed if record.groups else ()
        self.random_effects: tuple[RandomEffect, ...] = (
            record.groups.random if record.groups else ()
        )
        self.path: tuple[PathPoint, ...] = penalised.path if penalised else ()
        self.steps: tuple[Step, ...] = selected.steps if selected else ()
        self.cv: CrossValidation | None = record.cv
        self.changes: tuple[Change, ...] = record.changes
        self.provenance: dict[str, Any] | None = copy.deepcopy(record.provenance)

    @property
    def coefficients(self) -> dict[str, float]:
        """The estimates by name, in the model's order. An aliased column's is NaN.

        Examples:
            >>> list(fit.coefficients)
            ['Intercept', 'hour', 'origin[T.JFK]', 'origin[T.LGA]']
        """
        return self._by_name("estimate")

    @property
    def std_errors(self) -> dict[str, float]:
        """The standard errors by name, with NaN where none exists.

        Examples:
            >>> round(fit.std_errors["hour"], 4)
            0.0013
        """
        return self._by_name("std_error")

    @property
    def p_values(self) -> dict[str, float]:
        """The p-value of each coefficient's Wald test, with NaN where none exists.

        Examples:
            >>> fit.p_values["origin[T.JFK]"] < 0.001
            True
        """
        return self._by_name("p_value")

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals by name. They use Student's t where the dispersion is estimated.

        Examples:
            >>> low, high = fit.confidence_intervals(0.9)["hour"]
            >>> round(low, 3), round(high, 3)
            (0.1, 0.105)
        """
        critical = critical_value(check_level(level), self._record.t_freedom)
        errors = self.std_errors
        return {
            name: (value - critical * errors[name], value + critical * errors[name])
            for name, value in self.coefficients.items()
        }

    def covariance(self, *names: str) -> Floats:
        """The covariance matrix of the named coefficients, or of all in the model's order.

        Examples:
            >>> fit.covariance("origin[T.JFK]", "origin[T.LGA]").shape
            (2, 2)
        """
        errors = self.std_errors
        place = {name: j for j, name in enumerate(errors)}
        for name in names:
            if name not in place:
                raise UsageError(
                    f"There is no coefficient {name!r}. {suggestion(str(name), place)}"
                )
        picked, whole = (
            np.array([place[name] for name in names or place], np.int64),
            self._shown.covariance,
        )
        if len(set(picked.tolist())) > limits.COEFFICIENTS:
            raise UsageError(
                f"The covariance of {len(picked):,} coefficients is too large to form. Name at "
                f"most {limits.COEFFICIENTS:,} of them."
            )
        if isinstance(whole, LowRank):
            distinct, picked = np.unique(picked, return_inverse=True)
            whole = whole.among(distinct).dense()
        matrix = whole[np.ix_(picked, picked)]
        absent = np.isnan([errors[name] for name in names or place])
        matrix[absent] = matrix[:, absent] = math.nan
        return np.asarray(matrix)

    def table(self, *, exponentiate: bool = False) -> pa.Table:
        """The table of coefficients, as an Arrow table that pandas and Polars can convert.

        With `exponentiate`, the estimates and intervals are odds or rate ratios. The standard
        errors and the tests stay on the link's scale.

        Examples:
            >>> ratios = fit.table(exponentiate=True).to_pandas()
            >>> ratios[["name", "estimate", "ci_low", "ci_high"]].round(2)
                        name  estimate  ci_low  ci_high
            0      Intercept      0.10    0.09     0.10
            1           hour      1.11    1.10     1.11
            2  origin[T.JFK]      0.72    0.70     0.74
            3  origin[T.LGA]      0.77    0.75     0.79
        """
        rows = self._shown.coefficients
        columns = {name: tuple(getattr(x, name) for x in rows) for name in Coefficient._fields}
        if exponentiate:
            formatting.ratio_name(self._record.model.family)
            for name in ("estimate", "ci_low", "ci_high", "one_step", "pilot"):
                columns[name] = tuple(map(formatting.exp, columns[name]))
        types = [(name, pa.string() if name == "name" else pa.float64()) for name in columns]
        return pa.table(columns, pa.schema(types))

    def summary(self, *, exponentiate: bool = False) -> str:
        """The text that `pilotglm fit` prints, with any warnings at the end.

        Examples:
            >>> print(fit.summary())
            Formula: I(arr_delay > 15) ~ hour + origin
            Family:  binomial, logit link
            ...
        """
        return text.Text(text.summary(self._record, exponentiate))

    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        unseen: str = "error",
        times: Any = None,
        quantiles: Any = None,
        **options: Any,
    ) -> Any:
        """Predict the mean response of each row, as a NumPy array. A missing input gives NaN.

        A multinomial or ordinal model gives a column of probabilities for each of its `outcomes`.
        A Cox model gives the hazard ratio against a row of zeros.

        With `workers` and a name for `out`, each worker instead writes its own rows' predictions,
        with any columns in `keep`. The result is then the dict of counts that `--json` prints.

        Args:
            data: A table or a path, or one row as a dict or a Series, or a list of any of those.
            scale: Give `"link"` for the linear predictor instead of the mean, `"class"` for the
                likeliest outcome, or `"zero"` for a zero-inflated or hurdle model's chance of zero.
            unseen: Give `"missing"` for NaN, not an error, at a level that the fit never saw.
            times: For a model of `Surv`, a column for the chance of surviving past each of these.
            quantiles: Likewise, a column for each of these quantiles of the time.
            options: Those three, and the keywords of `pilotglm.fit` for workers and CSV files.

        Examples:
            >>> fit.predict({"hour": [7, 19], "origin": ["JFK", "JFK"]}).round(2)
            array([0.13, 0.33])
        """
        request = at_times(request_for(self._record, scale, None, unseen), times, quantiles)
        found = _predictions(data, request, options)
        return found if isinstance(found, dict) else picked(request, scale, found)

    def predict_intervals(
        self,
        data: Any = None,
        level: float = 0.95,
        *,
        scale: str = "response",
        unseen: str = "error",
        **options: Any,
    ) -> Any:
        """Predict as `predict` does, with a confidence interval for each mean.

        The three columns are the prediction and the interval's lower and upper ends.

        Examples:
            >>> fit.predict_intervals({"hour": 7, "origin": "JFK"}).round(3)
            array([[0.126, 0.123, 0.129]])
        """
        return _predictions(data, request_for(self._record, scale, level, unseen), options)

    def predict_terms(self, data: Any = None, *, unseen: str = "error", **options: Any) -> Any:
        """Each term's part of the linear predictor, as an Arrow table. A row's parts add up to it.

        Examples:
            >>> fit.predict_terms({"hour": 7, "origin": "JFK"}).to_pandas().round(2)
               Intercept  hour  origin
            0      -2.32  0.72   -0.33
        """
        request = request_for(self._record, "link", None, unseen)
        found = _predictions(
            data, request := with_extras(request, self._record, None, True), options
        )
        if isinstance(found, dict):
            return found
        names = [each.removeprefix("part:") for each in Predictor(request).outputs[1:]]
        return pa.table([pa.array(each, from_pandas=True) for each in found.T[1:]], names)

    def residuals(
        self, data: Any = None, kind: str = "deviance", *, unseen: str = "error", **options: Any
    ) -> Any:
        """Each row's residual, as in R: `"deviance"`, `"pearson"`, `"response"` or `"working"`.

        Examples:
            >>> fit.residuals({"arr_delay": 30, "hour": 7, "origin": "JFK"}, "response").round(2)
            array([0.87])
        """
        request = request_for(self._record, "response", None, unseen)
        found = _predictions(data, with_extras(request, self._record, kind, False), options)
        return found if isinstance(found, dict) else found[:, -1]

    def contrast(
        self,
        *contrasts: str,
        at: Mapping[str, Any] | None = None,
        adjust: str | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pa.Table:
        """Estimate and test linear combinations of the coefficients, as an Arrow table.

        Args:
            contrasts: Each is a combination such as `"x - 2 * z"`, equations to test together
                such as `"x = z, w = 0"`, two values of a column such as `"age = 60 vs 30"`, or all
                pairs of a factor's levels, as in `"pairs(region)"`.
            at: The values of other columns, where the column that is compared interacts with them.
            adjust: `"tukey"`, `"holm"`, `"bonferroni"` or `"none"`. By default only pairs are
                adjusted, by Tukey's method.
            level: The level of the confidence intervals.
            exponentiate: Whether to give the estimates and intervals as odds or rate ratios.

        Examples:
            >>> found = fit.contrast("hour = 19 vs 7", "origin = LGA vs JFK", exponentiate=True)
            >>> found.to_pandas()[["contrast", "estimate", "ci_low", "ci_high"]].round(2)
                          contrast  estimate  ci_low  ci_high
            0       hour = 19 vs 7      3.42    3.31     3.52
            1  origin = LGA vs JFK      1.08    1.05     1.11
        """
        from pilotglm.display.contrasts import as_ratios
        from pilotglm.scoring.contrasts import Contrast, contrasts_of

        rows, notices = contrasts_of(self._record, contrasts, at or {}, adjust, level)
        warn(notices)
        rows = as_ratios(self._record, rows) if exponentiate else rows
        types = {"contrast": pa.string(), "df": pa.int64(), "adjustment": pa.string()}
        schema = pa.schema([(x, types.get(x, pa.float64())) for x in Contrast._fields])
        return pa.Table.from_pylist([each._asdict() for each in rows], schema)

    def group_effects(self) -> pa.Table:
        """The effect of each level of an absorbed or a random factor, as an Arrow table.

        Examples:
            >>> formula = "air_time ~ distance + (1 | carrier)"
            >>> mixed = pilotglm.fit(formula, family="gaussian", data="flights/q1")
            >>> mixed.group_effects().column_names
            ['group', 'level', 'term', 'estimate', 'std_error']
        """
        return effects_table(self._record)

    def rating_table(self) -> pa.Table:
        """The base rate, and a relativity for each level, band or value, as an Arrow table.

        Examples:
            >>> fit.rating_table().to_pandas()[["term", "level", "relativity"]].round(2)
                 term                   level  relativity
            0    Base  hour = 0, origin = EWR        0.10
            1    hour                per unit        1.11
            2  origin                     EWR        1.00
            3  origin                     JFK        0.72
            4  origin                     LGA        0.77
        """
        from pilotglm.export.rating_table import rating_table

        warn(fit_warned(self._record))
        return rating_table(self._record)

    def to_sql(self, *, scale: str = "response") -> str:
        """One SQL expression that gives each row's prediction, or NULL where it has none.

        Examples:
            >>> query = f"SELECT {fit.to_sql()} AS risk FROM flights"
        """
        from pilotglm.export.sql import sql_of

        check_choice("scale", scale, ("response", "link"))
        warn(fit_warned(self._record))
        return sql_of(self._record, scale == "link")

    def evaluate(
        self,
        data: Any = None,
        *,
        workers: str | Sequence[str] | None = None,
        where: str | None = None,
        by: str | Sequence[str] = (),
        effects: bool = False,
        **options: Any,
    ) -> Evaluation:
        """Measure how well the model predicts some rows, in one scan that returns only sums.

        Args:
            data: The rows, as for `pilotglm.fit`.
            workers: Running workers, instead of `data`.
            where: A condition that rows must meet. The fit's own `where` is not applied.
            by: Columns in whose levels, or bands, to compare observed with expected.
            effects: Whether to add average marginal effects.
            options: The keywords that `pilotglm.fit` has for resources, workers and CSV files.

        Examples:
            >>> scores = fit.evaluate("flights/q3", by="month")
            >>> round(scores.auc, 2)
            0.65
        """
        from pilotglm.scoring.evaluation.scan import evaluate

        sources = records_for("evaluate", {**options, "data": data, "workers": workers})
        asked = record_from(EvaluationOptions, {"where": where, "by": by, "effects": effects})
        card = evaluate(self._record, asked, *sources)
        warn(card.warnings)
        return Evaluation(card)

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it.

        Examples:
            >>> fit.to_dict()["link"]
            'logit'
        """
        return storage.to_dict(self._record)

    def save(self, path: PathLike, *, compact: bool = False) -> None:
        """Save the fit as JSON, for `pilotglm.load`. An error leaves no partial file.

        With `compact`, a large factor's covariance is saved in a much smaller form, which version
        0.1.0 cannot read.

        Examples:
            >>> fit.save("late.json")
        """
        warn(storage.write(self._record, path, compact))

    def __str__(self) -> str:
        return text.summary(self._record)

    def __repr__(self) -> str:
        counts = counted(self.rows, "row"), counted(len(self.warnings), "warning")
        return f"<Fit {self.formula!r}: {self.family}, {', '.join(counts)}>"

    def _repr_html_(self) -> str:
        return notebook.as_html(self._record)

    def _by_name(self, field: str) -> dict[str, float]:
        values = ((each.name, getattr(each, field)) for each in self._shown.coefficients)
        return {name: math.nan if value is None else value for name, value in values}


def warn(notices: Iterable[Notice], depth: int = 1) -> None:
    """The warnings point at the user's line, which is `depth` calls above the caller."""
    for each in notices:
        warnings.warn(printable(each.message), PilotGLMWarning, stacklevel=depth + 2)


def records_for(method: str, given: dict[str, Any]) -> tuple[DataSource, TextOptions, Security]:
    """The keywords that say where the rows are, completed from the surroundings."""
    _check_keywords(method, given, DataSource, TextOptions, Security)
    given = given | for_a_master(given)
    return (
        record_from(DataSource, given),
        record_from(TextOptions, given),
        record_from(Security, given),
    )


def _check_keywords(method: str, options: dict[str, Any], *records: type) -> None:
    if unknown := options.keys() - {x.keyword for record in records for x in declared(record)}:
        raise TypeError(f"{method} got an unexpected keyword argument {min(unknown)!r}")


def _predictions(data: Any, request: PredictionRequest, options: dict[str, Any]) -> Any:
    if data is None or options.get("workers") is not None:
        return _on_workers(request, {**options, "data": data})
    _check_keywords("predict", options, TextOptions)
    text_options = replace(record_from(TextOptions, options), every_row=True)
    shard = Shard(sources_of(as_columns(data)), text=text_options)
    predictor = Predictor(for_shard(request, shard.name))
    model, snapshot = predictor.bound(shard.snapshot())
    result, start = np.empty((snapshot.rows, len(predictor.outputs))), 0
    for values in predictor.stream(model, snapshot):
        result[start : (start := start + len(values))] = values
    warn((*snapshot.notices(predictor.columns), *predictor.notices), depth=2)
    return result


def _on_workers(request: PredictionRequest, given: dict[str, Any]) -> dict[str, Any]:
    out, keep = given.pop("out", None), given.pop("keep", ())
    request = replace(request, keep=(keep,) if isinstance(keep, str) else tuple(keep))
    found = predict_on_workers(request, out, *records_for("predict", given))
    warn((Notice(**each) for each in found["warnings"]), depth=3)
    return found
