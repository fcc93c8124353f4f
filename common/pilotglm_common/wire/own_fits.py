"""A shard's own fits on the wire: their designs in the head, and their sums as the body."""

from collections.abc import Sequence

import numpy as np

from pilotglm_common.messages import THETAS, OwnFit
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.wire.fields import decode_floats, encode_floats, require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.models import decode_design, encode_design
from pilotglm_common.wire.risk_sets import decode_own_risks, encode_own_risks

_MOST_FITS = 4


def encode_own_fits(fits: Sequence[OwnFit]) -> tuple[list[pb.PilotSummary.OwnFit], Floats]:
    messages = [
        pb.PilotSummary.OwnFit(
            design=encode_design(each.design),
            coefficients=encode_floats(each.coefficients),
            likelihoods=encode_floats(each.likelihoods),
        )
        for each in fits
    ]
    for message, each in zip(messages, fits, strict=True):
        if each.risks is not None:
            message.MergeFrom(encode_own_risks(each.risks))
    return messages, np.concatenate([np.zeros(0), *(each.packed for each in fits)])


def decode_own_fits(
    messages: Sequence[pb.PilotSummary.OwnFit], body: memoryview, model: Model
) -> tuple[OwnFit, ...]:
    require(len(messages) <= _MOST_FITS, "number of fits")
    fits = []
    for each in messages:
        design = decode_design(each.design, model)
        require(not design.terms[0].parts, "design")
        size = OwnFit.packing(model.family, design).size
        coefficients = decode_floats(each.coefficients, design.size, "coefficients")
        likelihoods = decode_floats(
            each.likelihoods, len(THETAS) * bool(each.likelihoods), "thetas"
        )
        packed, body = decode_floats(body[: 8 * size], size, "sums"), body[8 * size :]
        risks = decode_own_risks(each, design) if model.family.has_risk_sets else None
        fits.append(OwnFit(design, coefficients, packed, likelihoods, risks))
    require(not len(body), "length of sums")
    return tuple(fits)
