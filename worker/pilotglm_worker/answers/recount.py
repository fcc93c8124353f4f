"""A census in round 2, of a model that round 1 could not evaluate for want of some summaries."""

import numpy as np

from pilotglm_common.kernel.columns import conformed
from pilotglm_common.messages import DerivativeRequest
from pilotglm_common.model.census import Census
from pilotglm_common.model.frame import RESPONSE, Frame
from pilotglm_worker.answers.census import Strata
from pilotglm_worker.answers.summaries import with_summaries
from pilotglm_worker.scanning.model_frames import ModelFrame


@np.errstate(over="ignore", invalid="ignore")  # the master refuses totals that overflow
def recount(request: DerivativeRequest, framed: ModelFrame) -> Census:
    """In the design's own levels, so that the master need not reconcile their spellings again."""
    model, design, frame = request.model, request.design, framed.frame
    left_out = with_summaries(model, framed, (), Census())
    if not frame.rows:
        return left_out
    series = dict(conformed(design, frame).stored)
    if design.event is not None or design.outcomes:
        series[RESPONSE] = frame.stored[RESPONSE]
    crossings = [tuple(sorted(term.variables)) for term in design.terms if len(term.parts) > 1]
    return Strata(model.family, Frame(frame.rows, series)).census(crossings, left_out)[0]
