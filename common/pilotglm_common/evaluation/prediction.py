"""A request for each row's prediction, and the counts that a worker replies with."""

from dataclasses import dataclass, field
from typing import NamedTuple

from pilotglm_common.messages import Notice
from pilotglm_common.model.design import Design
from pilotglm_common.model.likelihoods.likelihood import Asked
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance

RESIDUALS = ("response", "pearson", "deviance", "working")


class Interval(NamedTuple):
    """The interval is the linear predictor plus or minus `critical` standard errors."""

    critical: float
    covariance: Covariance  # of the centred coefficients


@dataclass(frozen=True, eq=False)
class PredictionRequest:
    model: Model  # these five are as in an `EvaluationRequest`
    design: Design
    coefficients: Floats
    stops_log: bool
    unidentified: Floats
    link_scale: bool
    skips_unseen: bool
    interval: Interval | None
    keep: tuple[str, ...] = ()
    residuals: str = ""  # one of `RESIDUALS`, if they are wanted
    parts: Floats | None = None  # for each term, the centred coefficients that give its part
    # Only for a worker: the output's name, this shard's number, and how many shards there are.
    out: str = ""
    shard: int = 0
    shards: int = 1
    asked: Asked = field(default_factory=Asked)  # of censored times


class PredictionReply(NamedTuple):
    rows: int
    absent: int | None  # rows with no prediction, unless an owner's policy withholds that
    notices: tuple[Notice, ...]
    mark: bytes = b""  # equal for copies of the same files; empty if there are no rows
