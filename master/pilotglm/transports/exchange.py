"""Rounds by files. Every run begins at round 1, and goes as far as the replies that are in."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pilotglm.transports.exchange_folder import ExchangeFolder
from pilotglm.transports.ledger import Ledger
from pilotglm.transports.naming import for_shard
from pilotglm_common.errors import DataError, RepliesPendingError, UsageError, WorkerError
from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest
from pilotglm_common.evaluation.tabulation import TabulationReply, TabulationRequest
from pilotglm_common.message_text import listed
from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    LocalFitReply,
    LocalFitRequest,
    PilotReply,
    PilotRequest,
)
from pilotglm_common.model.model import SHARD
from pilotglm_common.settings import PathLike
from pilotglm_common.wire import evaluation, replies, tabulation
from pilotglm_common.wire import requests as wire
from pilotglm_common.wire.documents import files
from pilotglm_common.wire.documents.answers import answer_from_plain
from pilotglm_common.wire.documents.files import Address, Document
from pilotglm_common.wire.documents.plain import to_plain

_Request = TypeVar("_Request", bound=files.Request)
_Reply = TypeVar("_Reply")


class ExchangeWorkers:
    def __init__(
        self, folder: PathLike, sites: Sequence[str], asked: Document, ledger: Ledger
    ) -> None:
        self.names, self._ledger = _site_names(sites), ledger
        self._folder = ExchangeFolder(Path(folder), asked)
        self._task = "command" if "command" in asked else "fit"
        ledger.fit_id = self._folder.exchange
        self._earlier: list[str] = []  # the digests of the replies so far

    def sample_pilot(self, requests: Mapping[int, PilotRequest]) -> Iterator[PilotReply]:
        return self._round("SamplePilot", requests, wire.encode_pilot_request, replies.decode_pilot)

    def compute_derivatives(
        self, requests: Mapping[int, DerivativeRequest]
    ) -> Iterator[DerivativeReply]:
        def decode(head: Any, body: memoryview, request: DerivativeRequest) -> DerivativeReply:
            return replace(replies.decode_derivatives(head, body, request), answered=request)

        return self._round("ComputeDerivatives", requests, wire.encode_derivative_request, decode)

    def fit_shards(self, requests: Mapping[int, LocalFitRequest]) -> Iterator[LocalFitReply]:
        raise NotImplementedError("the table of refusals keeps these methods from an exchange")

    def evaluate(self, requests: Mapping[int, EvaluationRequest]) -> Iterator[EvaluationReply]:
        return self._round("Evaluate", requests, evaluation.encode_request, evaluation.decode_reply)

    def tabulate(self, requests: Mapping[int, TabulationRequest]) -> Iterator[TabulationReply]:
        return self._round("Tabulate", requests, tabulation.encode_request, tabulation.decode_reply)

    def _round(
        self,
        call: str,
        requests: Mapping[int, _Request],
        encode: Callable[[_Request], Any],
        decode: Callable[[Any, memoryview, Any], _Reply],
    ) -> Iterator[_Reply]:
        folder, number = self._folder, len(self._ledger.rounds) + 1
        follows, asked = files.digest_of(self._earlier), {}
        for k, request in requests.items():
            # Only if it is used, so that any other request is as an earlier release made it.
            is_named = any(SHARD in name for name in request.model.columns)
            is_named |= not isinstance(request, PilotRequest | DerivativeRequest)
            message = encode(for_shard(request, self.names[k]) if is_named else request)
            plain = folder.as_first_asked(number, follows, to_plain(message))
            address = Address(folder.exchange, self.names[k], number)
            asked[address] = files.request_document(address, follows, call, plain)
            folder.write(folder.request(address), asked[address])

        # Those that are in are checked at once, so that no site's fault waits for the slowest.
        found, faults = [], list[str]()
        with self._ledger.round(call, len(asked)) as traffic:
            for (address, document), own in zip(asked.items(), traffic, strict=True):
                if (path := folder.reply(address)).exists():
                    with _noting(path, faults):
                        put = files.request_of(document, folder.request(address))
                        reply = files.read_document(path, files.REPLY, files.most_reply_bytes(put))
                        _check_answers(reply, path, address, document)
                        found.append(decode(*answer_from_plain(reply["answer"], put), put))
                        self._earlier.append(f"{address.site} {reply['answer_digest']}")
                    own.sent, own.received = (
                        x.stat().st_size for x in (folder.request(address), path)
                    )
            if faults:
                raise DataError(" ".join(faults))
            if len(found) < len(asked):
                raise self._pending([x for x in asked if not folder.reply(x).exists()])
            yield from found

    def _pending(self, addresses: Sequence[Address]) -> RepliesPendingError:
        sites, example = tuple(each.site for each in addresses), addresses[0]
        request, reply = self._folder.request(example), self._folder.reply(example)
        likewise = " Likewise for the others." * (len(sites) > 1)
        return RepliesPendingError(
            f"Round {example.round} needs a reply from {listed(sites, 20)}. Send {request} to "
            f"{example.site}, who runs `pilotglm answer` on it, and put the reply at {reply}."
            f"{likewise} Then run this {self._task} again.",
            sites,
        )


def _site_names(sites: Sequence[str]) -> list[str]:
    """Sorted, so that the order in which they are given changes no bit of a request."""
    names = sorted(name.strip() for each in sites for name in str(each).split(","))
    for name in names:
        if not files.SITE_NAME.fullmatch(name) or name.endswith(".json"):
            raise UsageError(
                f"{name!r} cannot name a site's folder. Use letters, digits, spaces, . _ and -."
            )
    if len({name.casefold() for name in names}) < len(names):
        raise UsageError("--sites names a site twice.")
    return names


def _check_answers(reply: Document, path: Path, address: Address, request: Document) -> None:
    own, again = (
        files.address_of(reply, path),
        f"Have {address.site} answer request-{address.round}.json",
    )
    if own.exchange != address.exchange:
        raise DataError(f"{path} is for another fit (exchange {own.exchange}). {again}.")
    if own.site != address.site:
        raise DataError(f"{path} is from another site, {own.site}, and not from {address.site}.")
    if own.round != address.round:
        raise DataError(f"{path} is stale or misnamed: it answers round {own.round}. {again}.")
    if reply.get("request_digest") != files.digest_of(request):
        raise DataError(
            f"{path} is stale: it answers another request than the one beside it, as when "
            f"--sites or an earlier reply has changed since. {again} again."
        )
    if reply.get("answer_digest") != files.digest_of(reply.get("answer")):
        raise DataError(f"{path} was altered or damaged after it was written. Ask for it again.")


@contextlib.contextmanager
def _noting(path: Path, faults: list[str]) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        faults.append(str(error) if str(path) in str(error) else f"{path}: {error}")
    except (WorkerError, UsageError, KeyError) as error:
        faults.append(f"{path} is not a valid reply. {error}")
