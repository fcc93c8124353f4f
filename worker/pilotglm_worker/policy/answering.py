"""A request that came as a file, answered as one that came over the wire would be."""

from typing import Any

from pilotglm_common.evaluation.messages import EvaluationRequest
from pilotglm_common.messages import DerivativeRequest, PilotRequest
from pilotglm_common.wire import evaluation, replies, tabulation
from pilotglm_common.wire.documents.answers import answer_to_plain
from pilotglm_common.wire.documents.files import Request
from pilotglm_worker.policy.guarded_worker import GuardedWorker
from pilotglm_worker.scanning.scan import Watch


def answer_to(request: Request, worker: GuardedWorker) -> dict[str, Any]:
    if isinstance(request, PilotRequest):
        sent = replies.encode_pilot(worker.sample_pilot(request, Watch()))
    elif isinstance(request, DerivativeRequest):
        sent = replies.encode_derivatives(worker.compute_derivatives(request, Watch()))
    elif isinstance(request, EvaluationRequest):
        sent = evaluation.encode_reply(worker.evaluate(request, Watch()))
    else:
        sent = tabulation.encode_reply(worker.tabulate(request, Watch()))
    return answer_to_plain(sent, request)
