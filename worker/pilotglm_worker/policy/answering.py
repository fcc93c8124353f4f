"""A request that came as a file, answered as one that came over the wire would be."""

from typing import Any

from pilotglm_common.messages import DerivativeRequest, PilotRequest
from pilotglm_common.wire import replies
from pilotglm_common.wire.documents.answers import answer_to_plain
from pilotglm_worker.policy.guarded_worker import GuardedWorker
from pilotglm_worker.scanning.scan import Watch


def answer_to(request: PilotRequest | DerivativeRequest, worker: GuardedWorker) -> dict[str, Any]:
    if isinstance(request, PilotRequest):
        sent = replies.encode_pilot(worker.sample_pilot(request, Watch()))
    else:
        sent = replies.encode_derivatives(worker.compute_derivatives(request, Watch()))
    return answer_to_plain(sent, request)
