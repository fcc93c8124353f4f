"""The figures behind each of the report's plots."""

import itertools
import math
import re
import statistics
from typing import Any

from pilotglm.display import folding, formatting
from pilotglm.display.formatting import number
from pilotglm.display.report.axes import Axis
from pilotglm.results.record import Coefficient, Record
from pilotglm_common.model.bases import Polynomials

Panel = dict[str, Any]
_MOST_COVARIATES = 10
_GAP_AXIS = Axis(-4, 2)  # powers of ten, in standard errors


def forest(record: Record, exponentiate: bool) -> Panel:
    """Numeric terms are drawn per standard deviation, or units would decide what looks large."""
    spreads = {each.name: each.std_dev for each in record.covariates}
    design, shown, drawn = record.design, folding.shown(record), {}
    # An orthonormal polynomial's is its first value, one over the root of the rows.
    spreads |= {k: x.first for k, x in design.bases.items() if isinstance(x, Polynomials)}
    for _, term, lines in shown:
        scale = math.prod(spreads.get(part.label, 1.0) for part in design.numerics(term))
        for j, _, each, _ in lines if term.parts or len(design.terms) == 1 else ():
            if each.estimate is not None and each.ci_low is not None and each.ci_high is not None:
                drawn[j] = (scale * each.ci_low, scale * each.estimate, scale * each.ci_high)
            elif each.estimate is not None and record.penalised:
                drawn[j] = (scale * each.estimate, scale * each.estimate, scale * each.estimate)
    # A few very wide intervals run off the edge rather than squeeze all the rest.
    usual = 6 * statistics.median([max(map(abs, each)) for each in drawn.values()] or [0])
    ends = [end for each in drawn.values() for end in each if abs(end) <= usual]
    axis = Axis.covering([0.0, *ends, *(each[1] for each in drawn.values())])

    codes = {each.code for each in record.warnings}
    is_constrained = any(each.binds for each in record.constraints) and "separation" not in codes

    def row(line: folding.Line, is_intercept: bool) -> Panel:
        j, name, each, has_ratio = line
        estimate, low, high = (number(x, 4) for x in (each.estimate, each.ci_low, each.ci_high))
        if exponentiate:
            estimate, low, high = formatting.ratios(each) if has_ratio else ("", "", "")
        note = (
            "aliased"
            if each.estimate is None
            else "on a constraint"
            if each.std_error is None and is_constrained
            else "no finite estimate"
            if each.std_error is None and not record.penalised
            else ""
        )
        return {
            "name": name,
            "estimate": estimate,
            "interval": "" if each.ci_low is None or not low else f"{low} to {high}",
            "error": number(each.std_error, 3),
            "p": formatting.p_value(each.p_value),
            "clear": bool(each.estimate) if each.p_value is None else each.p_value < 0.05,
            "at": [axis.at(value) for value in drawn[j]] if j in drawn and estimate else None,
            "note": note,
            "ratio": _ratio(each) if has_ratio and not (note or is_intercept) else "",
        }

    ticks, family = axis.ticks(), record.model.family
    adds_ratios = family.link_name in formatting.RATIO_LINKS and not exponentiate
    if exponentiate:  # ratios sit on a log axis, at round values of their own
        digits = 2 if axis.high - axis.low > 0.3 else 4
        ticks = [math.log(float(f"{math.exp(t):.{digits}g}")) for t in ticks if abs(t) < 700]
    return {
        "exponentiated": exponentiate,
        "heading": formatting.ratio_name(family) if exponentiate else "Estimate",
        "ratio": formatting.ratio_name(family) if adds_ratios else None,
        "terms": [
            [row(line, not term.parts) | {"title": title} for line in lines]
            for title, term, lines in shown
        ],
        "notes": list(folding.notes(record)),
        "zero": axis.at(0),
        "ticks": [(axis.at(t), f"{formatting.exp(t) if exponentiate else t:.4g}") for t in ticks],
    }


def _ratio(each: Coefficient) -> str:
    estimate, low, high = formatting.ratios(each, 3)
    return estimate if each.ci_low is None else f"{estimate} ({low} to {high})"


def estimators(record: Record) -> Panel:
    """How far each coefficient's pilot and one-step estimates are from the one reported."""
    usable = [each for each in record.coefficients if each.std_error and each.estimate is not None]
    rows, shown = (
        [],
        {x.coefficient.name: x.coefficient for own in folding.shown(record) for x in own.lines},
    )
    start = "Start" if record.figures.sampling == "none" else "Pilot"
    for label, field in ((start, "pilot"), ("One-step", "one_step")):
        gaps = {
            each.name: abs(value - (each.estimate or 0)) / (each.std_error or 1)
            for each in usable
            if (value := getattr(each, field)) is not None
        }
        if any(gaps.values()):
            dots = [
                (name, _GAP_AXIS.at(math.log10(max(gap, 1e-4))), number(gap, 2))
                for name, gap in gaps.items()
                if name in shown
            ]
            middle, worst = statistics.median(gaps.values()), max(gaps.values())
            rows.append(
                {
                    "label": label,
                    "dots": dots,
                    "median": number(middle, 2),
                    "worst": number(worst, 2),
                }
            )
    return {
        "rows": rows,
        "ticks": [(_GAP_AXIS.at(k), f"{10.0**k:g}") for k in (-3, -1, 0, 1)],
        "one": _GAP_AXIS.at(0),
        "values": [
            (c.name, number(c.pilot), number(c.one_step), number(c.estimate))
            for c in shown.values()
        ],
    }


def shards(record: Record) -> Panel:
    def gap(means: dict[str, float], name: str) -> float | None:
        mean, spread = overall[name]
        return (means[name] - mean) / spread if name in means and spread else None

    overall = {each.name: (each.mean, each.std_dev) for each in record.covariates}
    unlike = {name: max(abs(gap(s.means, name) or 0) for s in record.shards) for name in overall}
    shown = sorted(overall, key=lambda name: -unlike[name])[:_MOST_COVARIATES]
    shown.sort(key=list(overall).index)
    axis = Axis.covering(
        v for each in record.shards for v in (each.mean_response, each.mean_prediction)
    )
    most = max((each.rows for each in record.shards), default=0) or 1
    folders = (re.findall(r"[^/\\]*[/\\](?=.)", each.name) for each in record.shards)
    shared = itertools.takewhile(lambda x: len(set(x)) == 1, zip(*folders, strict=False))
    common = "".join(names[0] for names in shared)
    rows = [
        {
            "name": each.name.removeprefix(common),
            "rows": f"{each.rows:,}",
            "share": round(100 * each.rows / most, 1),
            "means": [number(v, 4) for v in (each.mean_response, each.mean_prediction)],
            "at": [axis.at(v) for v in (each.mean_response, each.mean_prediction) if v is not None],
            "covariates": [
                (number(each.means.get(name), 3), gap(each.means, name) or 0) for name in shown
            ],
        }
        for each in record.shards
    ]
    ticks = [(axis.at(tick), f"{tick:.4g}") for tick in axis.ticks()]
    return {"rows": rows, "covariates": shown, "hidden": len(overall) - len(shown), "ticks": ticks}
