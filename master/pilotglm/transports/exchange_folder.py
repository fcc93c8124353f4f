"""An exchange's folder, and its record of which fit it holds and what each round first asked."""

import math
import secrets
from pathlib import Path
from typing import Any

from pilotglm.options import FitOptions, asked
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.message_text import size
from pilotglm_common.wire.documents import files
from pilotglm_common.wire.documents.files import Address, Document
from pilotglm_worker.writing.atomic import replacing, writing

_RECORD, _RECORD_BYTES = "exchange.json", 1 << 30
_FREE = ("max_rounds", "seed", "sampling")  # options that change no request
# Computed in floating point, so that another machine may find them a little different.
_COMPUTED = {
    "outline": "terms",
    "design": "columns",
    "points": "models or sums",
    "thetas": "values of theta",
    "grid": "times",
}
_CHOSEN = ("coefficients", "thetas", "hazards")


class ExchangeFolder:
    def __init__(self, path: Path, fit: Document) -> None:
        """`fit` describes the fit, the evaluation or the description that is asked for."""
        self._path, self._record_path = path, path / _RECORD
        fresh = {"format": files.EXCHANGE, "version": files.VERSION}
        self._record: Document = {
            **fresh,
            "exchange": secrets.token_hex(8),
            "fit": fit,
            "rounds": {},
        }
        has_replies = any(path.glob("*/reply-*.json"))
        if not self._record_path.exists():
            if has_replies:
                raise DataError(
                    f"{path} holds replies, but {self._record_path} is gone. Restore it, or give "
                    "--exchange a new folder."
                )
            return
        stored = files.read_document(self._record_path, files.EXCHANGE, _RECORD_BYTES)
        is_whole = [type(stored.get(x)) for x in ("exchange", "fit", "rounds")] == [str, dict, dict]
        if not is_whole or not all(isinstance(x, dict) for x in stored["rounds"].values()):
            raise DataError(f"{self._record_path} is damaged. Give --exchange a new folder.")
        ours, theirs = ({k: _compact(v) for k, v in each.items()} for each in (fit, stored["fit"]))
        if ours == theirs:
            self._record = stored
        elif has_replies:
            name = min(x for x in {*ours, *theirs} if ours.get(x) != theirs.get(x))
            had = f"{name} = {stored['fit'][name]!r}" if name in theirs else f"no {name}"
            raise DataError(
                f"The replies in {path} are for another fit, which had {had}. Run that one, or "
                "give --exchange a new folder."
            )

    @property
    def exchange(self) -> str:
        return str(self._record["exchange"])

    def request(self, address: Address) -> Path:
        return self._path / address.site / f"request-{address.round}.json"

    def reply(self, address: Address) -> Path:
        return self._path / address.site / f"reply-{address.round}.json"

    def as_first_asked(self, number: int, follows: str, plain: Document) -> Document:
        """The request, with the numbers that it had when it was first made from those replies."""
        computed, rounds = {x: plain[x] for x in _COMPUTED if x in plain}, self._record["rounds"]
        if follows not in rounds:
            rounds[follows] = computed
            self.write(self._record_path, self._record, _RECORD_BYTES)
        for name, words in _COMPUTED.items():
            if not _alike(rounds[follows].get(name), computed.get(name), name in _CHOSEN):
                raise DataError(
                    f"Round {number} of {self._path} was first requested with different {words} "
                    "than this pilotglm would send. Finish it with the version that began it, or "
                    "give --exchange a new folder."
                )
        found = {**plain, **rounds[follows]}
        if "thetas" in found:  # the first is the model's own
            found["model"] = {**found["model"], "theta": found["thetas"][0]}
        return found

    def write(self, path: Path, document: Document, most: int = files.REQUEST_BYTES) -> None:
        if len(text := (files.readable(document) + "\n").encode()) > most:
            raise UsageError(f"{path} would pass its limit of {size(most)}. Ask for fewer tests.")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_file() and path.stat().st_size == len(text) and path.read_bytes() == text:
                return
        with replacing(path) as draft:
            draft.write_bytes(text)


def described(formula: str, options: FitOptions) -> Document:
    """Without defaults, so that a later release's new option leaves it the same."""
    family = options.chosen_family
    given = {**asked(options), "family": family.name, "link": family.link_name}
    return {"formula": formula, **{k: _plain(v) for k, v in given.items() if k not in _FREE}}


def _compact(option: Any) -> str:
    """Spaces that matter change the requests, and so are found by their digests."""
    return "".join(repr(option).split())


def _plain(option: Any) -> Any:
    return float(option) if type(option) is int else option


def _alike(a: Any, b: Any, is_chosen: bool) -> bool:
    """Whether two requests differ only by rounding.

    Chosen numbers need only be as many, since the replies say which they were summed at.
    """
    if isinstance(a, dict) and isinstance(b, dict):
        return is_chosen or (
            a.keys() == b.keys() and all(_alike(a[k], b[k], k in _CHOSEN) for k in a)
        )
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(_alike(x, y, is_chosen) for x, y in zip(a, b, strict=True))
    if isinstance(a, float) and isinstance(b, float):
        return is_chosen or math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-9)
    return bool(a == b)
