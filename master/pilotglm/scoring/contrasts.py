"""Linear combinations of a fit's coefficients, with Wald tests from its saved covariance."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pilotglm.formula.earlier import variables_of
from pilotglm.formula.hypotheses import equations_of, split
from pilotglm.inference.wald import joint_statistic
from pilotglm.options import check_choice
from pilotglm.results.record import Record, critical_value, numbers, two_sided_p
from pilotglm.scoring.prediction import check_level, fit_warned
from pilotglm.scoring.settings import Settings, evaluated, held, interacting, variances_of
from pilotglm_common.errors import UsageError
from pilotglm_common.kernel.estimable import MOVED
from pilotglm_common.message_text import listed, suggestion
from pilotglm_common.messages import Notice
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.model.factors import Coded, spelled_numbers
from pilotglm_common.model.frame import Series
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.from_scipy import special
from pilotglm_common.numerics.low_rank import covariance_among

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")
_MOST_PAIRED = 100  # levels


class Contrast(NamedTuple):
    """A joint test of several equations has no estimate, and its statistic is chi-squared."""

    contrast: str
    estimate: float | None
    std_error: float | None
    statistic: float | None
    df: int
    p_value: float | None
    ci_low: float | None
    ci_high: float | None
    adjustment: str


class Contrasts(NamedTuple):
    rows: list[Contrast]
    warnings: list[Notice]


class _Combinations(NamedTuple):
    """Each row of `weights` times the centred coefficients in `columns`, less its value."""

    names: list[str]
    weights: Floats
    columns: Indices
    values: Floats | float = 0.0
    levels: int = 0  # if these are all pairs of so many


def contrasts_of(
    record: Record, asked: Sequence[str], at: Mapping[str, Any], adjust: str | None, level: float
) -> Contrasts:
    """`at` gives values of the columns that a comparison depends on."""
    check_choice("adjust", adjust or "none", ADJUSTMENTS)
    check_level(level)
    if record.penalised:
        raise UsageError("A penalised fit has no standard errors, and so gives no contrasts.")
    if not asked or not all(isinstance(each, str) for each in asked):
        raise UsageError(
            "Give a contrast as text, such as 'x - z', 'age = 60 vs 30' or 'pairs(g)'."
        )
    at = {_column(record, name): _value(record, name, x) for name, x in at.items()}
    groups = [_combinations(record, each.strip(), at) for each in asked]
    if adjust == "tukey" and not all(each.levels for each in groups):
        raise UsageError("Tukey's adjustment is only for pairs(). Use --adjust holm.")
    if at and not any(", at " in name for each in groups for name in each.names):
        raise UsageError(
            "--at is for a comparison such as 'x = 1 vs 0', of a column that interacts with those "
            "that it names. Here it would change nothing."
        )
    with np.errstate(all="ignore"):
        found = [list(_tested(record, each)) for each in groups]
    if adjust in ("holm", "bonferroni"):
        rows = _adjusted(record, [x for own in found for x in own], adjust, level)
    else:
        sizes = [0 if adjust == "none" else each.levels for each in groups]
        pairs = zip(found, sizes, strict=True)
        rows = [x for own, k in pairs for x in _adjusted(record, own, "tukey" * (k > 2), level, k)]
    return Contrasts(rows, list(_warnings(record, groups, rows)))


def _combinations(record: Record, text: str, at: dict[str, Any]) -> _Combinations:
    if paired := re.fullmatch(r"pairs\s*\((.*)\)", text, re.S):
        return _pairs(record, paired[1].strip(), at)
    name, *rest = split(text, "=")
    if len(sides := re.split(r"\s+vs\.?\s+", "=".join(rest))) == 2:
        shown, settings = _set_to(record, name, [_unquoted(each) for each in sides], at)
        rows = settings.dense()
        return _Combinations([text + shown], rows[:1] - rows[1:], settings.columns)
    design, known = record.design, variables_of(record.figures.formula, record.model, record.design)
    equations = [x for item in split(text, ",") for x in equations_of(item, design, known, True)]
    users = np.zeros((design.size, len(equations)))
    for column, each in zip(users.T, equations, strict=True):
        column[list(each.weights)] = list(each.weights.values())
    for j in np.flatnonzero(users.any(axis=1)).tolist():
        if record.coefficients[j].estimate is None:
            raise UsageError(f"{design.names[j]} is aliased, so {text!r} cannot be estimated.")
    values = np.array([each.value for each in equations])
    return _Combinations(
        [text], Centring.of(design).gradient(users).T, np.arange(len(users)), values
    )


def _pairs(record: Record, name: str, at: dict[str, Any]) -> _Combinations:
    design = record.design
    if (label := _factor(record, name)) is None:
        known = [each for each in design.levels if each in design.variables]
        factors = f"The factors are {listed(known, 8)}. " * bool(known)
        raise UsageError(
            f"pairs() needs a factor of the model, and {name!r} is not one. {factors}To compare "
            "two values of a number, write them as in 'age = 60 vs 30'."
        )
    levels = [design.name_of(label, each) for each in design.levels[label]]
    if len(levels) > _MOST_PAIRED:
        raise UsageError(
            f"{name} has {len(levels):,} levels, and pairs() takes at most {_MOST_PAIRED}. Name "
            f"two of them, as in '{name} = {levels[1]} vs {levels[0]}'."
        )
    shown, settings = _set_to(record, name, levels, at)
    first, second = np.array(list(itertools.combinations(range(len(levels)), 2))).T
    names = [
        f"{name} = {levels[b]} vs {levels[a]}{shown}" for a, b in zip(first, second, strict=True)
    ]
    rows = settings.dense()
    return _Combinations(names, rows[second] - rows[first], settings.columns, levels=len(levels))


def _set_to(
    record: Record, name: str, texts: list[str], at: dict[str, Any]
) -> tuple[str, Settings]:
    """A row for each value of a column or level of a factor, with words for what was held."""
    design, rows = record.design, len(texts)
    uses = {x.label: set(columns_of(x.expression)) for x in record.model.variables}
    uses = {label: own for label, own in uses.items() if label in design.variables}
    table, label = {x: [value] * rows for x, value in at.items()}, _factor(record, name)
    if label in (design.strata or ()):
        raise UsageError(
            f"Each level of {label} has its own baseline, so they have no hazard ratio."
        )
    places = (
        {design.name_of(label, x): k for k, x in enumerate(design.levels[label])} if label else {}
    )
    is_alone = label and not any(own & uses[label] for x, own in uses.items() if x != label)
    moving: dict[str, Series]
    if label and places.keys() >= set(texts) and (is_alone or name not in record.model.columns):
        codes = np.array([places[each] for each in texts], np.int32)
        moving, needed = {label: Coded(codes, design.levels[label])}, set[str]()
        if not is_alone:
            raise UsageError(f"Other terms change with {label}. Compare two values of its column.")
    else:
        column = _column(record, name)
        table[column] = [_value(record, column, each) for each in texts]
        labels = [x for x, own in uses.items() if column in own]
        needed = set[str]().union(*(uses[x] for x in labels)) - {column}
        if lacking := sorted(needed - table.keys()):
            raise UsageError(
                f"The effect of {column} depends on {lacking[0]}. Give it a value, as in "
                f"--at '{lacking[0]} = 1'."
            )
        moving = {x: evaluated(record, labels, table).series[x] for x in labels}
    others = interacting(design, moving)
    given = [x for x in others if uses[x] <= table.keys()]
    fixed = {x: evaluated(record, given, table).series[x] for x in given}
    words = [f"{x} = {at[x]}" for x in sorted(needed.union(*map(uses.get, given))) if x in at]  # type: ignore[arg-type]
    for other in (x for x in others if x not in given):
        if isinstance(value := held(record, other, 1), Coded):
            text = design.name_of(other, value.levels[0])
        else:
            text = f"{value[0]:.6g}"
        words.append(f"{design.bases[other].argument if other in design.bases else other} = {text}")
    return f", at {' and '.join(words)}" * bool(words), Settings(record, moving, fixed)


def _factor(record: Record, name: str) -> str | None:
    """The factor with that label, or else the only one that is made of that column."""
    design = record.design
    factors = [
        x for x in record.model.variables if x.label in design.levels.keys() & design.variables
    ]
    squeezed = "".join(_unquoted(name).split())
    found = [x.label for x in factors if "".join(x.label.split()) == squeezed]
    found = found or [
        x.label for x in factors if set(columns_of(x.expression)) == {_unquoted(name)}
    ]
    return found[0] if len(found) == 1 else None


def _column(record: Record, name: str) -> str:
    used = (x for x in record.model.variables if x.label in record.design.variables)
    known = list(dict.fromkeys(x for each in used for x in columns_of(each.expression)))
    if (name := _unquoted(name)) not in known:
        raise UsageError(
            f"No term of the model uses the column {name!r}. {suggestion(name, known)}"
        )
    return name


def _value(record: Record, column: str, value: Any) -> Any:
    own = record.model.types.get(_unquoted(column))
    if not isinstance(value, str) or (own and own.kind is not Kind.NUMBER):
        return value
    if own and not spelled_numbers([value]):
        raise UsageError(f"{column} holds numbers, and {value!r} is not one.")
    return next(iter(spelled_numbers([value]) or ()), value)


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"`" else text


def settings_from(texts: Sequence[str]) -> dict[str, str]:
    """From the command line's `--at 'sex = F, age = 40'`."""
    pairs = [split(item, "=") for text in texts for item in split(text, ",")]
    if any(len(each) != 2 or not all(each) for each in pairs):
        raise UsageError("--at gives values of columns, as in --at 'sex = F, age = 40'.")
    return {name: _unquoted(value) for name, value in pairs}


def _tested(record: Record, group: _Combinations) -> Iterator[Contrast]:
    """With no intervals or adjustments yet."""
    names, weights, columns, values, _ = group
    covariance, freedom = record.centred_covariance(), record.t_freedom
    gaps = weights @ record.centred_estimate[columns] - values
    for direction in record.unidentified:
        gaps[np.abs(weights @ direction[columns]) > MOVED * np.abs(weights).max().clip(max=1)] = (
            np.nan
        )
    errors = np.sqrt(variances_of(weights, columns, covariance))
    if any(record.coefficients[j].std_error is None for j in _estimated(record, group)):
        errors[_lacks_errors(record, group)] = np.nan
    if len(names) < len(weights):
        df, statistic, p_value = len(weights), math.nan, math.nan
        if np.isfinite(gaps + errors).all():
            used = np.flatnonzero(weights.any(axis=0))
            among, own = covariance_among(covariance, columns[used]), weights[:, used]
            df, statistic = joint_statistic(gaps, own @ (among @ own.T))
            p_value = special("gammaincc")(df / 2, statistic / 2)
            p_value = special("fdtrc")(df, freedom, statistic / df) if freedom else p_value
        chi, p = numbers(np.array([statistic, p_value]))
        yield Contrast(names[0], None, None, chi, df, p, None, None, "none")
        return
    errors[np.isnan(gaps)] = np.nan
    table = map(numbers, (gaps, errors, gaps / errors, two_sided_p(gaps / errors, freedom)))
    for name, estimate, error, z, p in zip(names, *table, strict=True):
        yield Contrast(name, estimate, error, z, 1, p, None, None, "none")


def _users(record: Record, group: _Combinations) -> Mask:
    """Whether each combination holds each of the user's coefficients."""
    centred = np.zeros((record.design.size, len(group.weights)))
    centred[group.columns] = group.weights.T
    users = np.abs(Centring.of(record.design).inverse().gradient(centred))
    return np.asarray(users > 1e-9 * users.max(axis=0))


def _estimated(record: Record, group: _Combinations) -> list[int]:
    used = np.flatnonzero(_users(record, group).any(axis=1)).tolist()
    return [j for j in used if record.coefficients[j].estimate is not None]


def _lacks_errors(record: Record, group: _Combinations) -> Mask:
    """A coefficient that is separated, or on a bound, passes its lack of an error on."""
    lacking = [j for j in _estimated(record, group) if record.coefficients[j].std_error is None]
    return np.asarray(_users(record, group)[lacking].any(axis=0))


def _adjusted(
    record: Record, rows: list[Contrast], how: str, level: float, levels: int = 0
) -> list[Contrast]:
    """Holm's method has no intervals of its own, so it takes Bonferroni's."""
    freedom, tested = record.t_freedom, [k for k, x in enumerate(rows) if x.p_value is not None]
    p_values, count = np.array([rows[k].p_value for k in tested]), max(len(tested), 1)
    critical = critical_value(1 - (1 - level) / (count if how else 1), freedom)
    if how == "tukey":
        from scipy.stats import studentized_range

        law = studentized_range(levels, freedom or math.inf)
        critical = float(law.ppf(level)) / math.sqrt(2)
        ranges = np.array([abs(rows[k].statistic or 0) * math.sqrt(2) for k in tested])
        # The integral has no digits in the far tail, where Bonferroni's bound is sharp.
        bound = p_values * math.comb(levels, 2)
        far = bound < 1e-10
        p_values[far], p_values[~far] = bound[far], np.minimum(law.sf(ranges[~far]), bound[~far])
    elif how == "holm":
        order = np.argsort(p_values)
        p_values[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    elif how:
        p_values *= count
    found = [each._replace(adjustment=how or "none") for each in rows]
    for k, p_value in zip(tested, np.minimum(p_values, 1).tolist(), strict=True):
        found[k] = each = found[k]._replace(p_value=p_value)
        if each.estimate is not None and each.std_error:
            half = critical * each.std_error
            found[k] = each._replace(ci_low=each.estimate - half, ci_high=each.estimate + half)
    return found


def _warnings(
    record: Record, groups: list[_Combinations], rows: list[Contrast]
) -> Iterator[Notice]:
    if names := [repr(x.contrast) for x in rows if x.statistic is None]:
        yield Notice(
            "no-wald-test",
            f"There is no test of {listed(names, 5)}. The rows did not determine it, or it holds a "
            "coefficient that has no standard error.",
        )
    design, used = record.design, {j for each in groups for j in _estimated(record, each)}
    terms = (x.label for x, span in zip(design.terms, design.spans, strict=True) if used & {*span})
    if doubted := [label for label in terms if label in record.fixed_effects]:
        yield Notice(
            "rough-errors",
            f"The robust or clustered errors of {listed(doubted, 5)} are not valid, since its "
            "levels have too few rows or clusters. Nor are those of contrasts among them.",
        )
    yield from fit_warned(record)
