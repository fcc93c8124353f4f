"""Which protocol a request needs, so that a worker that would misread it refuses it."""

from collections.abc import Iterator

from pilotglm_common.evaluation.messages import EvaluationRequest
from pilotglm_common.evaluation.prediction import PredictionRequest
from pilotglm_common.evaluation.tabulation import TabulationRequest
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import DerivativeRequest, LocalFitRequest, PilotRequest
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.expressions import Call, Column, walk
from pilotglm_common.model.model import SHARD
from pilotglm_common.model.untyped import newer_operations, read_otherwise
from pilotglm_common.wire.fields import (
    FEATURES_PROTOCOL,
    HABITS_PROTOCOL,
    NO_ROWS_PROTOCOL,
    PREDICTORS_PROTOCOL,
    PROTOCOL,
    TABLES_PROTOCOL,
    TYPED_PROTOCOL,
)

Request = (
    PilotRequest
    | DerivativeRequest
    | LocalFitRequest
    | EvaluationRequest
    | PredictionRequest
    | TabulationRequest
)
_OF_PROTOCOL_6 = {
    "addNA": "addNA()",
    "fold": "fold()",
    "interaction": "interaction()",
    **dict.fromkeys(("carried", "filled"), "summaries such as mean(x) in a formula"),
}


def protocol_for(request: Request, table: str | None = None) -> int:
    if any(_since_protocol_6(request)):
        return PREDICTORS_PROTOCOL
    if any(_since_protocol_5(request)):
        return HABITS_PROTOCOL
    if table:
        return TABLES_PROTOCOL
    if isinstance(request, EvaluationRequest | PredictionRequest):  # older workers lack the calls
        return PROTOCOL
    if _is_without_rows(request):
        return NO_ROWS_PROTOCOL
    if any(newer_features(request)):
        return FEATURES_PROTOCOL
    return TYPED_PROTOCOL if request.model.typed and read_otherwise(request.model) else PROTOCOL


def newer_features(request: Request) -> Iterator[str]:
    """As the user wrote them."""
    model = request.model
    if newest := list(dict.fromkeys([*_since_protocol_6(request)] or _since_protocol_5(request))):
        yield from newest
        return
    if isinstance(request, EvaluationRequest | PredictionRequest):
        yield "evaluate" if isinstance(request, EvaluationRequest) else "predict"
        return
    if _is_without_rows(request):
        yield "--sampling none"
    if model.where is not None:
        yield "--where"
    if model.clusters:
        yield "--cluster"
    if model.failures is not None:
        yield "cbind()"
    if model.weights is not None and model.weights.expression != Column(model.weights.label):
        yield "arithmetic in --weights"
    if isinstance(request, DerivativeRequest) and request.thetas:
        yield "an estimated theta"
    if _wants(request, Wanted.MOMENTS):
        yield "--penalty with weights, interactions or splines"
    for each in (model.response, *model.variables, *model.offsets):
        if newer_operations(each.expression):
            yield each.label


def _since_protocol_6(request: Request) -> Iterator[str]:
    if not request.model.family.is_glm:
        yield f"--family {request.model.family.name}"
    if isinstance(request, EvaluationRequest | PredictionRequest) and request.design.random:
        yield "random effects"
    if isinstance(request, DerivativeRequest) and request.design.apart:
        yield f"so many levels of {request.design.apart[0]}"
    if isinstance(request, PilotRequest):
        yield from (each.label for each in request.summaries if each.of_rows_used)
        bases = request.outline.bases if request.outline else {}
    else:
        bases = {} if isinstance(request, TabulationRequest) else request.design.bases
    yield from (label for label, x in bases.items() if isinstance(x, Spline) and x.is_cyclic)


def _since_protocol_5(request: Request) -> Iterator[str]:
    model, inputs = request.model, request.model.inputs
    if isinstance(request, EvaluationRequest):
        inputs += request.view(()).inputs
    if isinstance(request, DerivativeRequest) and request.folds:
        yield "--cv"
    if isinstance(request, TabulationRequest):
        yield "describe"
    if isinstance(request, PredictionRequest):
        yield from ["--residuals"] * bool(request.residuals)
        yield from ["--terms"] * (request.parts is not None)
    if model.frequencies is not None:
        yield "--frequencies"
    for node in (node for each in inputs for node in walk(each.expression)):
        if node == Column(SHARD):
            yield SHARD
        elif isinstance(node, Call) and node.operation in _OF_PROTOCOL_6:
            yield _OF_PROTOCOL_6[node.operation]
    if isinstance(request, DerivativeRequest) and request.first_model is not None:
        yield _OF_PROTOCOL_6["carried"]


def _is_without_rows(request: Request) -> bool:
    has_outline = isinstance(request, PilotRequest) and request.outline is not None
    return has_outline or _wants(request, Wanted.SLOPE)


def _wants(request: Request, sums: Wanted) -> bool:
    return isinstance(request, DerivativeRequest) and any(sums in x.wanted for x in request.points)
