"""Fills the template. Everything from the data is escaped, and the page may load nothing."""

from importlib.resources import files

from pilotglm.display import changes, choice, evaluation, formatting, groups
from pilotglm.display.report import (
    comparisons,
    panels,
    path,
    predicted,
    random_effects,
    smooths,
    survival,
    terms,
)
from pilotglm.results.record import Record
from pilotglm.scoring.evaluation.scorecard import Scorecard
from pilotglm_common import __version__
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import printable, size


def render(record: Record, exponentiate: bool) -> str:
    return _filled(
        "fit.html",
        title=record.figures.formula,
        warnings=record.warnings,
        record=record,
        facts=formatting.facts(record)[1:],
        goodness=formatting.goodness(record),
        distance=formatting.distance(record),
        choice=[*choice.tables(record), *changes.tables(record)],
        path=list(path.charts(record)),
        curves=(predicted if _has_several(record) else terms).charts(record),
        has_several=_has_several(record),
        smooths=list(smooths.charts(record)),
        groups=list(groups.tables(record)),
        group_charts=list(random_effects.charts(record)),
        survival=list(survival.charts(record)),
        forest=panels.forest(record, exponentiate or record.model.family.has_risk_sets),
        tests=list(formatting.tests(record, with_log_rank=True)),
        estimators=panels.estimators(record),
        shards=panels.shards(record),
        size=size,
    )


def _has_several(record: Record) -> bool:
    """Predictors, so that a term has no one effect to draw."""
    return bool(record.design.predictors) and not record.model.family.has_risk_sets


def render_evaluation(card: Scorecard) -> str:
    return _filled(
        "evaluation.html",
        title=card.record.figures.formula,
        warnings=card.warnings,
        facts=evaluation.facts(card)[1:],
        goodness=evaluation.goodness(card),
        intervals=evaluation.intervals_note(card),
        overall=list(comparisons.overall(card)),
        by=list(comparisons.by_column(card)),
        effects=card.effects and evaluation.effects(card),
        tables=list(evaluation.group_tables(card)),
    )


def _filled(template: str, **values: object) -> str:
    try:
        import jinja2
    except ImportError:
        raise UsageError("The report needs the report extra: pip install '.[report]'.") from None
    folder = files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(version=__version__, **values)
