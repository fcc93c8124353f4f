"""Addresses, sizes and secrets, as both commands take them."""

import ipaddress
import os
import re
from pathlib import Path
from typing import NamedTuple

from pilotglm_common.errors import UsageError

TOKEN_VARIABLE = "PILOTGLM_TOKEN"
DEFAULT_MEMORY = "2GiB"
DEFAULT_MIN_CELL = 5
DEFAULT_TIMEOUT = 20.0

TOKEN = re.compile(r"[!-~]{1,4096}")
_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_][A-Za-z0-9_.-]*):([0-9]{1,5})")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")
_SIZE = re.compile(r"([0-9]+(?:\.[0-9]+)?) *(?:([kmgt])(i?))?(b?)", re.IGNORECASE)

PathLike = str | os.PathLike[str]


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        found = _ADDRESS.fullmatch(text.strip())
        if found is None or int(found[2]) > 65_535:
            raise UsageError(f"{text!r} is not an address. Write HOST:PORT, as in 127.0.0.1:50051.")
        return cls(found[1], int(found[2]))

    @property
    def is_loopback(self) -> bool:
        """Judged by the text alone: what any other name resolves to can change."""
        try:
            return ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def check_name(flag: str, name: object) -> str:
    """A table's or an output's name, which can never be taken for a path."""
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise UsageError(
            f"{flag} takes a plain name of letters, digits, dots, dashes and underscores, such as "
            f"claims-2024. It is {name!r}."
        )
    return name


def parse_size(size: str | int) -> int:
    """Bytes. 256MiB and 256M are powers of 1,024; 256MB is a power of 1,000."""
    found = _SIZE.fullmatch(str(size).strip())
    if found is None:
        raise UsageError(f"--memory must be a size such as 512MiB or 2GiB; it is {size!r}.")
    number, prefix, binary, bytes_sign = found.groups()
    base: int = 1000 if bytes_sign and not binary else 1024
    return int(float(number) * base ** (" kmgt".index((prefix or " ").lower())))


def read_secret(flag: str, path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read --{flag} {path}: {error.strerror}.") from None


def read_token(path: PathLike | None) -> str | None:
    """From a file or else the environment; never from a flag, which `ps` would show."""
    raw = os.environ.get(TOKEN_VARIABLE) if path is None else read_secret("token-file", path)
    if raw is None:
        return None
    token = (raw if isinstance(raw, str) else raw.decode("utf-8-sig", "replace")).strip()
    if not TOKEN.fullmatch(token):
        raise UsageError(
            f"The token in {path or TOKEN_VARIABLE} must be one word of printable ASCII. "
            "Make one with `openssl rand -hex 32`."
        )
    return token


def read_key_pair(cert: PathLike | None, key: PathLike | None) -> tuple[bytes, bytes] | None:
    """A private key and its certificate, checked here because gRPC would only log the fault."""
    if cert is None and key is None:
        return None
    if cert is None or key is None:
        raise UsageError("Give --tls-cert and --tls-key together.")
    import ssl

    pair = read_secret("tls-key", key), read_secret("tls-cert", cert)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except ssl.SSLError as error:
        causes = {
            "KEY_VALUES_MISMATCH": ": the key is another certificate's",
            "EE_KEY_TOO_SMALL": " that is strong enough: an RSA key needs 2,048 bits",
        }
        raise UsageError(
            f"{cert} and {key} are not a PEM certificate and its unencrypted private key"
            f"{causes.get(error.reason, '')}."
        ) from None
    return pair


def read_authority(flag: str, path: PathLike | None) -> bytes | None:
    if path is None:
        return None
    import ssl

    certificates = read_secret(flag, path)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise UsageError(f"--{flag} {path} holds no PEM certificate.") from None
    return certificates
