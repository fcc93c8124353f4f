"""Workers' addresses and TLS settings that come from the environment, or from a TOML file.

A flag or a keyword comes first, then the environment, and then the file.
"""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import suggestion
from pilotglm_common.settings import TOKEN_VARIABLE, PathLike, read_secret

_FILES = ("tls_ca", "tls_cert", "tls_key", "token_file")
_KINDS: dict[str, Any] = {"workers": str | list, "table": str, "timeout": int | float}
_KINDS |= {"insecure": bool, **dict.fromkeys(_FILES, str)}
_WORKERS_PATHS = ("data", "output", "tls_client_ca", "tokens", "audit_log", *_FILES)
_WORKERS_LISTS = ("data", "table", "na", "as_text")  # the flags that may be repeated


def for_a_master(given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that `given` leaves open. There are none if it names data of its own."""
    if any(given.get(name) is not None for name in ("data", "exchange")):
        return {}
    path, found = _read(given.get("config") or os.environ.get("PILOTGLM_CONFIG"), None, _KINDS)
    for name, value in found.items():
        if not isinstance(value, _KINDS[name]):
            raise UsageError(f"In {path}, {name} cannot be {value!r}.")
    found |= {name: _beside(path, found[name]) for name in _FILES if name in found}
    if TOKEN_VARIABLE in os.environ:
        found.pop("token_file", None)
    found |= _from_environment()
    if not (given.get("tls_ca") or "tls_ca" in found):  # they may be meant for a worker
        found = {name: x for name, x in found.items() if name not in ("tls_cert", "tls_key")}
    return {name: value for name, value in found.items() if given.get(name) is None}


def for_a_worker(config: PathLike, flags: Collection[str]) -> dict[str, Any]:
    """The file's table [worker], which may have any of those flags."""
    path, found = _read(config, "worker", flags)
    if isinstance(tables := found.get("table"), dict):
        pairs = ((name, each) for name, own in tables.items() for each in _several(own))
        found["table"] = [f"{name}={_beside(path, each)}" for name, each in pairs]
    for name, value in found.items():
        own = [_beside(path, x) if name in _WORKERS_PATHS else str(x) for x in _several(value)]
        found[name] = own if name in _WORKERS_LISTS else ",".join(own)
    return found


def _read(
    named: PathLike | None, section: str | None, known: Collection[str]
) -> tuple[Path, dict[str, Any]]:
    if not named:
        return Path(), {}
    import tomllib

    text = read_secret("config", named)
    try:
        whole = tomllib.loads(text.decode("utf-8-sig"))
    except ValueError as error:
        raise UsageError(f"{named} is not valid TOML: {error}.") from None
    if not isinstance(of_worker := whole.pop("worker", {}), dict):
        raise UsageError(f"In {named}, write workers for the addresses, and [worker] for a worker.")
    found = {k.replace("-", "_"): x for k, x in (of_worker if section else whole).items()}
    for name in found.keys() - set(known):
        raise UsageError(f"{named} has the unknown setting {name!r}. {suggestion(name, known)}")
    return Path(named), found


def _from_environment() -> dict[str, Any]:
    texts = {name: os.environ.get(f"PILOTGLM_{name.upper()}", "").strip() for name in _KINDS}
    found: dict[str, Any] = {name: text for name, text in texts.items() if text}
    if "=" in texts["table"]:  # that is a worker's own NAME=PATH
        del found["table"]
    if "insecure" in found:
        found["insecure"] = texts["insecure"].lower() in ("1", "true", "yes", "on")
    try:
        return found | ({"timeout": float(found["timeout"])} if "timeout" in found else {})
    except ValueError:
        raise UsageError(
            f"PILOTGLM_TIMEOUT must be a number. It is {found['timeout']!r}."
        ) from None


def _several(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _beside(file: Path, path: object) -> str:
    """A relative path starts from the file's own folder, wherever the command is run."""
    return str(path) if "://" in str(path) else str(file.parent / os.path.expanduser(str(path)))
