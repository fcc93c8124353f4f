"""What the method needs of a transport. gRPC, local shards and Spark each implement it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    LocalFitReply,
    LocalFitRequest,
    PilotReply,
    PilotRequest,
)


class Workers(Protocol):
    """Each call is one round. Requests are keyed by shard number, and replies come in that order.

    A call yields every reply or raises, naming the shard.
    """

    @property
    def names(self) -> Sequence[str]: ...

    def sample_pilot(self, requests: Mapping[int, PilotRequest]) -> Iterator[PilotReply]: ...

    def compute_derivatives(
        self, requests: Mapping[int, DerivativeRequest]
    ) -> Iterator[DerivativeReply]: ...

    def fit_shards(self, requests: Mapping[int, LocalFitRequest]) -> Iterator[LocalFitReply]: ...
