"""A fit as strict JSON, and back. docs/results.md describes the format."""

import dataclasses
import json
from pathlib import Path

import numpy as np

from pilotglm.files.atomic import replacing
from pilotglm.results.record import (
    AccuracyFigures,
    Clustering,
    Coefficient,
    Covariate,
    Figures,
    Record,
    ShardFigures,
    Test,
    numbers,
)
from pilotglm.results.stored_choice import choice_to_json, penalised_from_json, selected_from_json
from pilotglm.results.stored_covariance import (
    covariance_from_json,
    covariance_to_json,
    is_factored,
)
from pilotglm.results.stored_model import (
    Json,
    design_from_json,
    design_to_json,
    misread_in_format_1,
    model_from_json,
)
from pilotglm.results.stored_rows import row_from
from pilotglm.transports.ledger import Round
from pilotglm_common.errors import DataError
from pilotglm_common.messages import Notice
from pilotglm_common.model.design import Part, Term
from pilotglm_common.model.factors import level_from_json, level_to_json
from pilotglm_common.settings import PathLike

FORMAT = 4  # the newest; a model is saved in the oldest whose readers get it right


def to_dict(record: Record) -> Json:
    model, design, accuracy = record.model, record.design, record.accuracy
    covariance, centred = covariance_to_json(record)
    return {
        "format": _format_of(record),
        "formula": record.figures.formula,
        "family": model.family.name,
        "link": model.family.link_name,
        "power": model.family.power,
        "theta": model.family.theta,
        "weights": model.weights and model.weights.label,
        "where": model.where and model.where.label,
        "event": level_to_json(design.event),
        "non_event": level_to_json(record.non_event),
        **dataclasses.asdict(record.figures),
        "accuracy": accuracy and accuracy._asdict() | {"tests": list(accuracy.tests)},
        "coefficients": [each._asdict() for each in record.coefficients],
        "tests": [each._asdict() for each in record.tests],
        "wald_tests": [each._asdict() for each in record.wald_tests],
        "clusters": [each._asdict() for each in record.clusters],
        **choice_to_json(record),
        "warnings": [each._asdict() for each in record.warnings],
        "communication": [dataclasses.asdict(each) for each in record.communication],
        "shards": [each._asdict() | {"means": dict(each.means)} for each in record.shards],
        "covariates": [
            {k: x for k, x in each._asdict().items() if x is not None} for each in record.covariates
        ],
        "covariance": covariance,
        "design": {
            **design_to_json(model, design),
            **({} if record.log_range == "stopped" else {"log_range": record.log_range}),
            "centred_estimate": numbers(record.centred_estimate),
            **centred,
        },
    }


def _format_of(record: Record) -> int:
    if record.penalised:
        return 4
    if is_factored(record.design):
        return 3
    far_out = record.model.family.link_name == "log" and record.log_range == "passed"
    return 2 if far_out or misread_in_format_1(record.model, record.design) else 1


def to_json(record: Record) -> str:
    return laid_out(to_dict(record))


def laid_out(document: Json) -> str:
    """A line for each field, and for each row of a table."""

    def compact(value: object) -> str:
        return json.dumps(value, allow_nan=False)

    def field(value: object) -> str:
        if not (isinstance(value, list) and value):
            return compact(value)
        return "[\n    " + ",\n    ".join(map(compact, value)) + "\n  ]"

    lines = [f"  {compact(key)}: {field(value)}" for key, value in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def write(record: Record, path: PathLike) -> None:
    with replacing(path) as draft:
        draft.write_text(to_json(record), encoding="utf-8")


def read(path: PathLike) -> Record:
    try:
        stored = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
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
    design = design_from_json(stored, terms)
    design.check({variable.label for variable in model.variables})
    coefficients = tuple(row_from(Coefficient, each) for each in stored["coefficients"])
    if tuple(each.name for each in coefficients) != design.names:
        raise ValueError("its coefficients are not those of its design")
    covariance, centred = covariance_from_json(stored, design)
    return Record(
        row_from(Figures, {"rows_excluded": 0, "theta_std_error": None} | stored),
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
        np.array(inner["centred_estimate"], float).reshape(design.size),
        centred,
        stored.get("accuracy") and _read_accuracy(stored["accuracy"]),
        str(inner.get("log_range", "stopped")),
        tuple(row_from(Test, each) for each in stored.get("wald_tests", ())),
        tuple(row_from(Clustering, each) for each in stored.get("clusters", ())),
        penalised_from_json(stored, design.size),
        selected_from_json(stored),
        None if stored.get("non_event") is None else level_from_json(stored["non_event"]),
    )


def _read_accuracy(stored: Json) -> AccuracyFigures:
    std_errors, dispersion, *tests = (
        None if each is None else float(each)
        for each in (stored["std_errors"], stored["dispersion"], *stored["tests"])
    )
    rows = int(stored["second_sample_rows"])
    return AccuracyFigures(bool(stored["exact"]), rows, std_errors, dispersion, tuple(tests))
