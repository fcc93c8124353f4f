"""Reads and writes an exchange's files, as docs/reference/exchange-files.md describes them."""

import hashlib
import json
import os
import re
import stat
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from pilotglm_common.errors import DataError, UsageError, WorkerError
from pilotglm_common.evaluation.messages import EvaluationRequest
from pilotglm_common.evaluation.tabulation import TabulationRequest
from pilotglm_common.message_text import size
from pilotglm_common.messages import DerivativeRequest, PilotRequest
from pilotglm_common.settings import PathLike
from pilotglm_common.wire import evaluation, requests, tabulation
from pilotglm_common.wire.documents.plain import from_plain
from pilotglm_common.wire.generated import pilotglm_pb2 as pb

VERSION = 1
REQUEST, REPLY, EXCHANGE = "pilotglm-request", "pilotglm-reply", "pilotglm-exchange"
REQUEST_BYTES, _FIRST_REPLY_BYTES = 32 << 20, 64 << 20
_BYTES_A_NUMBER, _BYTES_A_LINE = 64, 256  # with room for any tool's indentation
_BYTES_A_LIST = 8  # no file of ours has more lists than that, and each takes memory
SITE_NAME = re.compile(r"\w[\w .-]{0,62}(?<![ .])")
_CALLS: dict[str, tuple[Any, Callable[[Any], Any]]] = {
    "SamplePilot": (pb.PilotRequest, requests.decode_pilot_request),
    "ComputeDerivatives": (pb.DerivativeRequest, requests.decode_derivative_request),
    "Evaluate": (pb.EvaluationRequest, evaluation.decode_request),
    "Tabulate": (pb.TabulationRequest, tabulation.decode_request),
}

Document = dict[str, Any]
Request = PilotRequest | DerivativeRequest | EvaluationRequest | TabulationRequest


class Address(NamedTuple):
    """What a request is, and so what a reply is to."""

    exchange: str
    site: str
    round: int


def request_document(address: Address, follows: str, call: str, plain: Any) -> Document:
    """`follows` is a digest of all that the request was made from."""
    envelope = {"format": REQUEST, "version": VERSION, **address._asdict(), "follows": follows}
    return {**envelope, "call": call, "request": plain}


def reply_document(request: Document, answer: Any) -> Document:
    address = {name: request[name] for name in Address._fields}
    digests = {"request_digest": digest_of(request), "answer_digest": digest_of(answer)}
    return {"format": REPLY, "version": VERSION, **address, **digests, "answer": answer}


def address_of(document: Document, path: PathLike) -> Address:
    found = Address(*map(document.get, Address._fields))  # type: ignore[arg-type]
    names = (isinstance(x, str) and SITE_NAME.fullmatch(x) for x in found[:2])
    if not (all(names) and type(found.round) is int and 0 < found.round < 2**31):
        raise DataError(f"{path} is damaged: it does not say its exchange, site and round.")
    return found


def request_of(document: Document, path: PathLike) -> Request:
    call = document.get("call")
    if not isinstance(call, str) or call not in _CALLS:
        raise DataError(f"{path} asks for a call that no site answers.")
    kind, decode = _CALLS[call]
    try:
        from_plain(document.get("request"), message := kind())
        return cast(Request, decode(message))
    except (WorkerError, UsageError) as error:
        raise DataError(f"{path} is not a valid request. {error}") from None


def most_reply_bytes(request: Request) -> int:
    if not isinstance(request, DerivativeRequest):
        return _FIRST_REPLY_BYTES
    numbers = (
        request.packed_size
        + (request.cluster_bytes + 2 * request.table_bytes(request.expect.rows)) // 8
    )
    names = sum(len(json.dumps(name)) + _BYTES_A_LINE for name in request.design.names)
    tables = sum(len(packing.wanted) + 1 for packing, _ in request.packings)
    return (1 << 20) + _BYTES_A_NUMBER * numbers + 2 * names * tables


def read_document(path: PathLike, kind: str, most_bytes: int) -> Document:
    noun = kind.partition("-")[2]
    text = _bytes_of(path, noun, most_bytes)
    try:
        is_dense = text.count(b"[") + text.count(b"{") > 2**16 + len(text) / _BYTES_A_LIST
        document = None if is_dense else json.loads(text)
    except (ValueError, RecursionError):
        raise DataError(f"{path} is cut short or damaged. Ask for it again.") from None
    if not isinstance(document, dict) or document.get("format") != kind:
        raise DataError(f"{path} is not a pilotglm {noun}.")
    if type(version := document.get("version")) is not int or version < 1:
        raise DataError(f"{path} is damaged: it has no whole number for its version.")
    if version > VERSION:
        raise DataError(
            f"{path} is of format version {str(version)[:20]}, and this pilotglm reads up to "
            f"{VERSION}. Upgrade it."
        )
    return document


def _bytes_of(path: PathLike, noun: str, most: int) -> bytes:
    try:
        if not stat.S_ISREG((found := os.stat(path)).st_mode):
            raise DataError(f"{path} is not a regular file.")
        if found.st_size > most:
            sizes = f"{size(found.st_size)}, and the limit is {size(most)}"
            raise DataError(f"{path} is too large for this {noun}: {sizes}.")
        with open(path, "rb") as file:
            return file.read(found.st_size)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None


def digest_of(value: Any) -> str:
    """The same whatever a mail program or an editor does to the spaces."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def readable(value: Any, indent: str = "") -> str:
    """JSON with one line for each object or list that holds no other."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    if not any(isinstance(each, dict | list) for each in items):
        text = json.dumps(value, ensure_ascii=False)
        return text if text.isprintable() else json.dumps(value)
    inner = indent + "  "
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + readable(x, inner) for x in value) + f"\n{indent}]"
    lines = (f"{inner}{json.dumps(name)}: {readable(x, inner)}" for name, x in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
