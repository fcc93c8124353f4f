"""Who may call a worker. `SamplePilot` hands out raw rows, so this is the door to its data."""

import hashlib
import hmac
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import grpc

from pilotglm_common.errors import UsageError
from pilotglm_common.settings import TOKEN_VARIABLE, Address

_log = logging.getLogger("pilotglm.worker")
_HEALTH_CHECK = "/grpc.health.v1.Health/Check"


@dataclass(frozen=True)
class Access:
    key_pair: tuple[bytes, bytes] | None = field(default=None, repr=False)
    client_authority: bytes | None = None
    token: str | None = field(default=None, repr=False)
    insecure: bool = False

    def check(self, address: Address) -> None:
        if self.client_authority and not self.key_pair:
            raise UsageError("--tls-client-ca needs --tls-cert and --tls-key.")
        guarded = self.key_pair and (self.client_authority or self.token)
        if not (address.is_loopback or guarded or self.insecure):
            raise UsageError(
                f"Refusing to serve rows to anyone who can reach {address}. Give --tls-cert and "
                f"--tls-key, with --tls-client-ca or a token (--token-file, {TOKEN_VARIABLE}); "
                "or, on a network that you trust, --insecure."
            )

    def bind(self, server: grpc.Server, address: Address) -> int:
        if self.key_pair is None:
            return int(server.add_insecure_port(str(address)))
        mutual = self.client_authority is not None
        credentials = grpc.ssl_server_credentials([self.key_pair], self.client_authority, mutual)
        return int(server.add_secure_port(str(address), credentials))


class TokenGuard(grpc.ServerInterceptor):  # type: ignore[misc]
    """Turns a caller away before its request is parsed. Health checks need no token."""

    def __init__(self, token: str) -> None:
        self._expected = _digest(f"Bearer {token}")

    def intercept_service(self, continuation: Callable[..., Any], details: Any) -> Any:
        offered = dict(details.invocation_metadata).get("authorization", "")
        # Digests have one length, so not even the token's length shows in the time taken.
        if details.method == _HEALTH_CHECK or hmac.compare_digest(_digest(offered), self._expected):
            return continuation(details)
        return grpc.stream_stream_rpc_method_handler(_refuse)


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()


def _refuse(_: object, context: grpc.ServicerContext) -> None:
    _log.warning("refused peer=%s: missing or wrong token", context.peer())
    context.abort(grpc.StatusCode.UNAUTHENTICATED, "missing or wrong token")
