"""Worker addresses, and the channels to them."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import grpc

from pilotglm.options import Security
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.settings import Address, read_authority, read_token
from pilotglm_worker.serving.keys import usable_key_pair

_OPTIONS = [
    ("grpc.max_receive_message_length", limits.MESSAGE_BYTES),
    ("grpc.enable_http_proxy", 0),  # http_proxy would catch even loopback
    ("grpc.enable_retries", 0),  # whole calls are retried, and counted, by the master
    # The default back-off reaches two minutes, far too long to notice a restarted worker.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.dns_min_time_between_resolutions_ms", 500),  # it may come back at another address
    ("grpc.service_config_disable_resolution", 1),  # no DNS TXT look-ups
    ("grpc.use_local_subchannel_pool", 1),  # or one fit would inherit another's back-off
]
# gRPC would read megabytes ahead on every channel, and the master's memory grow with them.
_SMALL_WINDOW = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 1 << 16)]
_CONNECTIONS_TRIED, _LEAST_CONNECT_SECONDS = 4, 3.0


def parse_workers(workers: str | Sequence[str]) -> list[list[Address]]:
    """Each shard's replicas. Commas separate shards, and | the replicas of one."""
    items = [workers] if isinstance(workers, str) else list(workers)
    texts = [shard for item in items for shard in str(item).split(",") if shard.strip()]
    shards = [[Address.parse(text) for text in shard.split("|")] for shard in texts]
    if not shards:
        raise UsageError("--workers names no worker. Write HOST:PORT, separated by commas.")
    seen: set[Address] = set()
    for address in (each for replicas in shards for each in replicas):
        if address in seen:
            raise UsageError(f"The worker {address} is listed twice. List it once.")
        seen.add(address)
    return shards


@dataclass(frozen=True)
class Credentials:
    authority: bytes | None = None
    key_pair: tuple[bytes, bytes] | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)
    given: Security = field(default_factory=Security)

    @classmethod
    def read(cls, given: Security) -> "Credentials":
        authority = read_authority("tls-ca", given.tls_ca)
        key_pair = usable_key_pair(given.tls_cert, given.tls_key)
        if key_pair and not authority:
            raise UsageError(
                "--tls-cert needs --tls-ca, the certificate of the authority that signed the "
                "workers' certificates."
            )
        return cls(authority, key_pair, read_token(given.token_file), given)

    @property
    def metadata(self) -> list[tuple[str, str]]:
        """The token's file is read for each call, since it may be replaced during a long fit."""
        token = self.token
        with contextlib.suppress(UsageError):
            token = token and (read_token(self.given.token_file) or token)
        return [("authorization", f"Bearer {token}")] if token else []

    def check(self, address: Address) -> None:
        if self.token and not (self.authority or address.is_loopback or self.given.insecure):
            raise UsageError(
                f"Refusing to send the token to {address} in clear. Give --tls-ca; or, on a "
                "network that you trust, --insecure."
            )

    def open(self, address: Address, timeout: float, one_of_many: bool = False) -> grpc.Channel:
        self.check(address)
        target = f"dns:///{address}"  # so that no host name is taken for a scheme, such as unix:
        # Despite its name, this bounds one attempt to connect. An attempt on the address that a
        # restarted container has left gets no answer, and the name is looked up anew only after it.
        seconds = max(timeout / _CONNECTIONS_TRIED, _LEAST_CONNECT_SECONDS)
        options = [*_OPTIONS, ("grpc.min_reconnect_backoff_ms", round(1000 * seconds))]
        options += _SMALL_WINDOW if one_of_many else []
        if self.authority is None:
            return grpc.insecure_channel(target, options)
        credentials = grpc.ssl_channel_credentials(self.authority, *(self.key_pair or ()))
        return grpc.secure_channel(target, credentials, options)
