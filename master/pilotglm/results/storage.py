"""A fit as strict JSON, and back. docs/reference/results.md describes the format."""

import copy
import dataclasses
import io
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from pilotglm.files.outputs import check_model_path
from pilotglm.formula.smooths import smooths_of
from pilotglm.inference.summaries import Absorbed, Constraint, Curve, RandomEffect, SmoothFigures
from pilotglm.results.columns_shown import as_fitted, as_shown
from pilotglm.results.groups import with_groups
from pilotglm.results.json_text import lines_of, read_with_lazy_table
from pilotglm.results.record import (
    AccuracyFigures,
    Change,
    Clustering,
    Coefficient,
    Covariate,
    Figures,
    Groups,
    Record,
    ShardFigures,
    Test,
    numbers,
)
from pilotglm.results.stored_choice import (
    choice_to_json,
    cv_from_json,
    penalised_from_json,
    selected_from_json,
)
from pilotglm.results.stored_covariance import (
    covariance_from_json,
    covariance_to_json,
    has_factors,
    is_too_large,
)
from pilotglm.results.stored_model import (
    Json,
    design_from_json,
    design_to_json,
    misread_in_format_1,
    model_from_json,
    needs_format_6,
)
from pilotglm.results.stored_rows import row_from
from pilotglm.transports.ledger import Round
from pilotglm_common.errors import DataError
from pilotglm_common.message_text import size
from pilotglm_common.messages import Notice
from pilotglm_common.model.design import Part, Term
from pilotglm_common.model.factors import level_from_json, level_to_json
from pilotglm_common.model.likelihoods.likelihood import restored
from pilotglm_common.settings import PathLike
from pilotglm_worker.writing.atomic import replacing

FORMAT = 7  # the newest; a model is saved in the oldest whose readers get it right
_LARGE_FILE = 20 << 20
_LATER_FIGURES = {
    "rows_excluded": 0,
    "theta_std_error": None,
    "df_clusters": None,
    "total_weight": None,
    "events": None,
}


def to_dict(record: Record) -> Json:
    document = _document(record, compact=False)
    return {**document, "covariance": document["covariance"] and list(document["covariance"])}


def _document(record: Record, compact: bool) -> Json:
    """Its `covariance` yields one row at a time."""
    model, whole, accuracy, groups = record.model, record.whole(), record.accuracy, record.groups
    design = whole.design
    covariance, centred = covariance_to_json(record := as_shown(record), compact)
    return {
        "format": _format_of(record, compact),
        "formula": record.figures.formula,
        "family": model.family.name,
        "link": model.family.link_name,
        "power": model.family.power,
        "theta": model.family.theta,
        "weights": model.weights and model.weights.label,
        "where": model.where and model.where.label,
        "event": level_to_json(design.event),
        "outcomes": list(map(level_to_json, design.outcomes)),
        "non_event": level_to_json(record.non_event),
        **dataclasses.asdict(record.figures),
        "accuracy": accuracy and accuracy._asdict() | {"tests": list(accuracy.tests)},
        "coefficients": [each._asdict() for each in record.coefficients],
        "tests": [each._asdict() for each in record.tests],
        "wald_tests": [each._asdict() for each in record.wald_tests],
        "clusters": [each._asdict() for each in record.clusters],
        **(_of_cox(record) if design.baseline else {}),
        "absorbed": list(map(_listed, groups.absorbed if groups else ())),
        "random_effects": list(map(_listed, groups.random if groups else ())),
        "fixed_effects": list(record.fixed_effects),
        **choice_to_json(record),
        "warnings": [each._asdict() for each in record.warnings],
        "changes": [each._asdict() for each in record.changes],
        "options": copy.deepcopy(record.options),
        "provenance": copy.deepcopy(record.provenance),
        "communication": [dataclasses.asdict(each) for each in record.communication],
        "shards": [each._asdict() | {"means": dict(each.means)} for each in record.shards],
        "covariates": [
            {k: x for k, x in each._asdict().items() if x is not None} for each in record.covariates
        ],
        "covariance": covariance,
        "design": {
            **design_to_json(model, design),
            **({} if record.log_range == "stopped" else {"log_range": record.log_range}),
            "centred_estimate": numbers(whole.centred_estimate),
            **({"unidentified": whole.unidentified.tolist()} if len(whole.unidentified) else {}),
            **centred,
        },
    }


def _listed(figures: Any) -> Json:
    return {k: list(x) if isinstance(x, tuple) else x for k, x in figures._asdict().items()}


def _of_cox(record: Record) -> Json:
    return {
        "ties": record.model.family.ties,
        "proportional_hazards": [each._asdict() for each in record.proportional_hazards],
        "log_rank": [each._asdict() for each in record.log_rank],
        "kaplan_meier": list(map(_listed, record.kaplan_meier)),
    }


def _format_of(record: Record, compact: bool) -> int:
    if record.design.predictors or record.smooths or record.groups:
        return 7
    if needs_format_6(record.model, record.design):
        return 6
    if record.penalised:
        return 4
    if is_too_large(record.design):
        return 3
    if compact and has_factors(record):
        return 5
    far_out = record.model.family.link_name == "log" and record.log_range == "passed"
    return 2 if far_out or misread_in_format_1(record.model, record.design) else 1


def to_json(record: Record, compact: bool = False) -> Iterator[str]:
    """In pieces."""
    return lines_of(_document(record, compact))


def write(record: Record, path: PathLike, compact: bool = False) -> list[Notice]:
    """Returns any advice about the file."""
    check_model_path(path)
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.writelines(to_json(record, compact))
        written = file.tell()
    if written < _LARGE_FILE or compact or is_too_large(record.design) or not has_factors(record):
        return []
    message = (
        f"{path} takes {size(written)}, nearly all for the covariance of a large factor. "
        "--compact, or save(compact=True), stores the same covariance in far less space."
    )
    return [Notice("large-file", message)]


def read(path: PathLike) -> Record:
    try:
        with open(path, "rb") as file:
            # A pipe cannot be read twice.
            return _from_file(file if file.seekable() else io.BytesIO(file.read()), path)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None


def _from_file(file: BinaryIO, path: PathLike) -> Record:
    try:
        stored = read_with_lazy_table(file, "covariance")
    except (ValueError, RecursionError):
        raise DataError(f"{path} is not JSON, or is cut short. Save a fit with --save.") from None
    version = stored.get("format") if isinstance(stored, dict) else None
    if type(version) is not int or version < 1:
        raise DataError(f"{path} is not a saved pilotglm fit. Save one with --save.")
    if version > FORMAT:
        raise DataError(
            f"{path} has format {version}, from a newer pilotglm; this one reads up to format "
            f"{FORMAT}. Upgrade pilotglm."
        )
    try:
        return _from_dict(stored)
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(f"The saved fit {path} is damaged: {cause}.") from None


def _from_dict(stored: Json) -> Record:
    inner, model = stored["design"], model_from_json(stored)
    terms = tuple(Term(tuple(row_from(Part, part) for part in term)) for term in inner["terms"])
    design = restored(model.family, design_from_json(stored, terms), inner.get("parts", ()))
    design.check({variable.label for variable in model.variables})
    whole, design = design, design.without_groups()
    coefficients = tuple(row_from(Coefficient, each) for each in stored["coefficients"])
    if [each.name for each in coefficients] != [design.names[j] for j in design.shown]:
        raise ValueError("its coefficients are not those of its design")
    covariance, centred = covariance_from_json(stored, design)
    record = Record(
        row_from(Figures, _LATER_FIGURES | stored),
        model,
        design,
        coefficients,
        tuple(row_from(Test, each) for each in stored["tests"]),
        tuple(row_from(Notice, each) for each in stored["warnings"]),
        tuple(row_from(Round, each) for each in stored["communication"]),
        tuple(row_from(ShardFigures, each) for each in stored["shards"]),
        tuple(
            row_from(Covariate, Covariate._field_defaults | each) for each in stored["covariates"]
        ),
        covariance,
        np.array(inner["centred_estimate"], float).reshape(whole.size),
        centred,
        stored.get("accuracy") and _read_accuracy(stored["accuracy"]),
        str(inner.get("log_range", "stopped")),
        tuple(row_from(Test, each) for each in stored.get("wald_tests", ())),
        tuple(row_from(Clustering, each) for each in stored.get("clusters", ())),
        penalised_from_json(stored, len(design.shown)),
        selected_from_json(stored),
        None if stored.get("non_event") is None else level_from_json(stored["non_event"]),
        tuple(map(str, stored.get("fixed_effects", ()))),
        np.array(inner.get("unidentified", ()), float).reshape(-1, whole.size),
        None if stored.get("options") is None else dict(stored["options"]),
        None if stored.get("provenance") is None else dict(stored["provenance"]),
        tuple(row_from(Change, each) for each in stored.get("changes", ())),
        cv_from_json(stored),
        tuple(row_from(Test, each) for each in stored.get("proportional_hazards", ())),
        tuple(row_from(Test, each) for each in stored.get("log_rank", ())),
        tuple(map(_read_curve, stored.get("kaplan_meier", ()))),
        tuple(row_from(SmoothFigures, each) for each in stored.get("smooths", ())),
        tuple(row_from(Constraint, each) for each in stored.get("constraints", ())),
        None if (df := stored.get("effective_df")) is None else float(df),
    )
    if len(record.smooths) != len(smooths_of(design)):
        raise ValueError("its smooth terms are not those of its design")
    if whole is not design:
        absorbed = tuple(_read_levels(Absorbed, each) for each in stored["absorbed"])
        random = tuple(_read_levels(RandomEffect, each) for each in stored["random_effects"])
        record = with_groups(
            record, Groups(absorbed, random, whole, record.centred_estimate, record.unidentified)
        )
    return as_fitted(record)


def _read_levels(kind: Any, stored: Json) -> Any:
    found = row_from(kind, {k: tuple(x) if isinstance(x, list) else x for k, x in stored.items()})
    if (
        not len(found.levels)
        == len(found.effects)
        == len(stored.get("std_errors", found.levels))
        > 0
    ):
        raise ValueError("its effects are not those of its levels")
    return found


def _read_curve(stored: Json) -> Curve:
    times, survival = zip(*zip(stored["times"], stored["survival"], strict=True), strict=True)
    return row_from(Curve, stored | {"times": times, "survival": survival})


def _read_accuracy(stored: Json) -> AccuracyFigures:
    std_errors, dispersion, *tests = (
        None if each is None else float(each)
        for each in (stored["std_errors"], stored["dispersion"], *stored["tests"])
    )
    rows = int(stored["second_sample_rows"])
    return AccuracyFigures(bool(stored["exact"]), rows, std_errors, dispersion, tuple(tests))
