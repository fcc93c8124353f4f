"""Proves that gRPC can shake hands with a key. Its TLS library knows fewer kinds than OpenSSL."""

import contextlib
import functools
import re
import ssl
from concurrent.futures import ThreadPoolExecutor

import grpc

from pilotglm_common.errors import UsageError
from pilotglm_common.settings import PathLike, read_key_pair

EXPIRED = 10  # OpenSSL's code
_PATIENCE_SECONDS = 20
_OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
# A handshake that gets as far as judging the certificate's name, dates or purpose has used its key.
_JUDGED = re.compile(r"certificate|verif|\bname\b", re.IGNORECASE)


def usable_key_pair(cert: PathLike | None, key: PathLike | None) -> tuple[bytes, bytes] | None:
    pair = read_key_pair(cert, key)
    if pair is not None and not _shakes_hands(pair):
        raise UsageError(
            f"gRPC cannot use --tls-key {key}: no TLS handshake with it succeeds. Ed25519, Ed448, "
            "P-521 and RSA-PSS keys are not supported. Make a P-256, P-384 or plain RSA key, and "
            "a certificate for it."
        )
    return pair


def has_expired(cert: PathLike, key: PathLike) -> bool:
    """By a handshake in memory, with a client that trusts that very certificate."""
    ours, theirs = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    ours.load_cert_chain(cert, key)
    theirs.load_verify_locations(cert)
    theirs.check_hostname, theirs.verify_flags = False, ssl.VERIFY_X509_PARTIAL_CHAIN
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = theirs.wrap_bio(back, there), ours.wrap_bio(there, back, server_side=True)
    try:
        for side in (client, server, client):
            with contextlib.suppress(ssl.SSLWantReadError):
                side.do_handshake()
    except ssl.SSLError as error:
        return getattr(error, "verify_code", None) == EXPIRED
    return False


@functools.lru_cache(maxsize=4)
def _shakes_hands(pair: tuple[bytes, bytes]) -> bool:
    """On loopback, with a server of no service. A client's key signs as a server's does."""
    with ThreadPoolExecutor(1) as pool:
        server = grpc.server(pool, options=[("grpc.so_reuseport", 0)])
        try:
            server.add_insecure_port("127.0.0.1:0")
        except RuntimeError:  # no port is to be had here, which is not the key's fault
            return True
        try:
            port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
        except RuntimeError:
            port = 0
        server.start()  # only a server that has started lets go of its ports
        try:
            return bool(port) and _answers(f"127.0.0.1:{port}", pair[1])
        finally:
            server.stop(0).wait()


def _answers(address: str, certificate: bytes) -> bool:
    trusting = grpc.ssl_channel_credentials(certificate)
    with grpc.secure_channel(address, trusting, _OPTIONS) as channel:
        try:
            channel.unary_unary("/none/None")(b"", timeout=_PATIENCE_SECONDS)
        except grpc.RpcError as error:
            is_refused = error.code() == grpc.StatusCode.UNAVAILABLE
            return not is_refused or bool(_JUDGED.search(error.details() or ""))
    return True
