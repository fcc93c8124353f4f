"""How a model was chosen, as fields of the JSON, and back."""

from pilotglm.inference.summaries import CrossValidation, PathPoint, Penalised, Selected, Step
from pilotglm.results.record import Record
from pilotglm.results.stored_model import Json
from pilotglm.results.stored_rows import row_from


def choice_to_json(record: Record) -> Json:
    penalised, selected = record.penalised, record.selected
    return {
        "penalty": penalised and penalised.penalty,
        "l1_ratio": penalised and penalised.l1_ratio,
        "effective_df": record.effective_df,
        "smooths": [each._asdict() for each in record.smooths],
        "constraints": [each._asdict() for each in record.constraints],
        "spreads": penalised and list(penalised.spreads),
        "criterion": (chosen := penalised or selected) and chosen.criterion,
        "path": [each._asdict() for each in penalised.path] if penalised else [],
        "full_formula": selected and selected.full_formula,
        "steps": [each._asdict() for each in selected.steps] if selected else [],
        "cv": record.cv
        and {k: list(x) if isinstance(x, tuple) else x for k, x in record.cv._asdict().items()},
    }


def penalised_from_json(stored: Json, size: int) -> Penalised | None:
    if stored.get("penalty") is None:
        return None
    path = tuple(row_from(PathPoint, each) for each in stored["path"])
    own = {"df": stored["effective_df"], "spreads": tuple(stored["spreads"]), "path": path}
    found = row_from(Penalised, stored | own)
    lists = [found.spreads, *(each.coefficients for each in path if each.coefficients is not None)]
    if any(len(each) != size for each in lists) or any(x.penalty <= 0 for x in path):
        raise ValueError("its penalty is not that of its design")
    return found


def selected_from_json(stored: Json) -> Selected | None:
    steps = tuple(row_from(Step, each) for each in stored.get("steps", ()))
    return row_from(Selected, stored | {"steps": steps}) if steps else None


def cv_from_json(stored: Json) -> CrossValidation | None:
    if (own := stored.get("cv")) is None:
        return None
    pairs = zip(own["fold_deviances"], own["fold_weights"], strict=True)
    deviances, weights = zip(
        *((a if a is None else float(a), float(b)) for a, b in pairs), strict=True
    )
    total, error = (x if x is None else float(x) for x in (own["deviance"], own["std_error"]))
    return CrossValidation(len(weights), total, error, deviances, weights)
