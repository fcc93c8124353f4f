"""Who may call a worker. `SamplePilot` hands out raw rows, so this is the door to its data."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc

from pilotglm_common import settings
from pilotglm_common.errors import UsageError
from pilotglm_common.settings import TOKEN_VARIABLE, Address
from pilotglm_worker.serving.keys import has_expired, usable_key_pair
from pilotglm_worker.serving.reloading import Reloading

_HEALTH_CHECK = "/grpc.health.v1.Health/Check"
_UNNAMED = "token"  # the caller who has the token of --token-file


class Access:
    def __init__(
        self,
        tls_cert: Path | None = None,
        tls_key: Path | None = None,
        tls_client_ca: Path | None = None,
        token_file: Path | None = None,
        tokens: Path | None = None,
        insecure: bool = False,
    ) -> None:
        def read_tls() -> Any:
            pair = usable_key_pair(tls_cert, tls_key)
            authority = settings.read_authority("tls-client-ca", tls_client_ca)
            if authority and not pair:
                raise UsageError("--tls-client-ca needs --tls-cert and --tls-key.")
            if tls_cert and tls_key and has_expired(tls_cert, tls_key):
                raise UsageError(f"The certificate {tls_cert} has expired.")
            return pair and grpc.ssl_server_certificate_configuration([pair], authority)

        def read_tokens() -> dict[bytes, str]:
            found = _named_tokens(tokens) if tokens else {}
            if token_file or not tokens:  # beside named ones, the environment's is not admitted
                found |= dict.fromkeys(filter(None, [settings.read_token(token_file)]), _UNNAMED)
            callers = {_digest(f"Bearer {token}"): name for token, name in found.items()}
            self._every_caller |= callers
            return callers

        # With those since revoked, so that a call which was admitted is always named.
        self._every_caller: dict[bytes, str] = {}
        self._tls = Reloading("certificates", (tls_cert, tls_key, tls_client_ca), read_tls)
        self._tokens = Reloading("tokens", (token_file, tokens), read_tokens)
        self._is_mutual, self._insecure = tls_client_ca is not None, insecure

    def check(self, address: Address) -> None:
        guarded = self._tls.value and (self._is_mutual or self._tokens.value)
        if not (address.is_loopback or guarded or self._insecure):
            raise UsageError(
                f"Refusing to serve rows to anyone who can reach {address}. Give --tls-cert and "
                "--tls-key, with --tls-client-ca or a token (--tokens, --token-file, "
                f"{TOKEN_VARIABLE}); or, on a network that you trust, --insecure."
            )

    def refresh(self, even_if_unchanged: bool = False) -> None:
        self._tls.refresh(even_if_unchanged)
        self._tokens.refresh(even_if_unchanged)

    def bind(self, server: grpc.Server, address: Address) -> int:
        """Each new connection gets the newest certificate. Those that are open keep theirs."""
        if not (tls := self._tls).value:
            return int(server.add_insecure_port(str(address)))
        found = grpc.dynamic_ssl_server_credentials(tls.value, lambda: tls.value, self._is_mutual)
        return int(server.add_secure_port(str(address), found))

    def admits(self, metadata: Any) -> bool:
        """Only digests are compared, so the time taken tells nothing of a token."""
        self._tokens.refresh()
        return not self._tokens.value or _offered(metadata) in self._tokens.value

    def caller(self, context: grpc.ServicerContext) -> str:
        """The name of the caller's token, or else the subject of its certificate, or else none."""
        name = self._every_caller.get(_offered(context.invocation_metadata()), "")
        subject = b"".join(context.auth_context().get("x509_subject", ())).decode(errors="replace")
        return subject if subject and name in ("", _UNNAMED) else name


class TokenGuard(grpc.ServerInterceptor):  # type: ignore[misc]
    """Turns a caller away before its request is parsed. Health checks need no token."""

    def __init__(self, access: Access, on_refusal: Callable[[str], None]) -> None:
        """`on_refusal` is told the caller's address."""
        self._access, self._on_refusal = access, on_refusal

    def intercept_service(self, continuation: Callable[..., Any], details: Any) -> Any:
        if details.method == _HEALTH_CHECK or self._access.admits(details.invocation_metadata):
            return continuation(details)
        return grpc.stream_stream_rpc_method_handler(self._refuse)

    def _refuse(self, _: object, context: grpc.ServicerContext) -> None:
        self._on_refusal(context.peer())
        context.abort(grpc.StatusCode.UNAUTHENTICATED, "missing or wrong token")


def _named_tokens(path: Path) -> dict[str, str]:
    """Each token's name. A name may have two tokens, as it does while one replaces the other."""
    found: dict[str, str] = {}
    text = settings.read_secret("tokens", path).decode("utf-8-sig", "replace")
    for number, line in enumerate(text.splitlines(), 1):
        if not (words := re.sub(r"(^|\s)#.*", "", line).split()):
            continue
        # No error quotes the line, which may hold a token.
        is_named = len(words) == 2 and re.fullmatch(r"[\w.@-]{1,100}", words[0])
        if not (is_named and settings.TOKEN.fullmatch(words[1])):
            raise UsageError(f"Line {number} of {path} must be a name, a space and a token.")
        if found.setdefault(words[1], words[0]) != words[0]:
            raise UsageError(f"Line {number} of {path} repeats the token of another name.")
    if not found:
        raise UsageError(f"{path} holds no token. Put a name and a token on each line.")
    return found


def _offered(metadata: Any) -> bytes:
    return _digest(dict(metadata).get("authorization", ""))


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()
