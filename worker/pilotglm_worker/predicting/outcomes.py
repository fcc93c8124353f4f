"""What a likelihood of several predictors predicts, as named columns."""

import numpy as np

from pilotglm_common.evaluation.prediction import PredictionRequest
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.numerics.arrays import Floats


@np.errstate(all="ignore")
def columns_at(request: PredictionRequest, family: Likelihood, eta: Floats) -> dict[str, Floats]:
    """On the link's scale, they are a multinomial's log odds, and else the first predictor."""
    names = request.design.outcome_names
    if not request.link_scale:
        return family.predictions(eta, names, request.asked)
    if family.name != "multinomial":
        return {"prediction": eta[0]}
    return {f"log_odds:{name}": own for name, own in zip(names[1:], eta, strict=True)}


def outcome_names(request: PredictionRequest) -> list[str]:
    """Where the column `prediction` holds the number of an outcome, the names of those."""
    is_outcome = request.model.family.response_kind == "levels" and not request.link_scale
    return request.design.outcome_names if is_outcome else []
