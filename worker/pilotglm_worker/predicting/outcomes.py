"""What a likelihood of several predictors predicts, as named columns."""

import numpy as np

from pilotglm_common.evaluation.prediction import PredictionRequest
from pilotglm_common.kernel.columns import strata_of
from pilotglm_common.model.frame import Frame
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.numerics.arrays import Floats


@np.errstate(all="ignore")
def columns_at(
    request: PredictionRequest, family: Likelihood, eta: Floats, frame: Frame
) -> dict[str, Floats]:
    """On the link's scale, they are a multinomial's log odds, and else the first predictor."""
    names = request.design.outcome_names
    if not request.link_scale:
        return family.predictions(eta, names, request.asked) | _by_baseline(request, eta[0], frame)
    if family.name != "multinomial":
        return {"prediction": eta[0]}
    return {f"log_odds:{name}": own for name, own in zip(names[1:], eta, strict=True)}


def _by_baseline(request: PredictionRequest, eta: Floats, frame: Frame) -> dict[str, Floats]:
    if (baseline := request.design.baseline) is None:
        return {}
    strata = strata_of(request.design, frame) if frame.rows else np.zeros(len(eta), np.int64)
    times, shares = request.asked
    found = {f"survival:{x:.15g}": baseline.survival(eta, strata, x) for x in times}
    return found | {f"quantile:{x:.15g}": baseline.quantile(eta, strata, x) for x in shares}


def outcome_names(request: PredictionRequest) -> list[str]:
    """Where the column `prediction` holds the number of an outcome, the names of those."""
    is_outcome = request.model.family.response_kind == "levels" and not request.link_scale
    return request.design.outcome_names if is_outcome else []
