"""Tells a shard its own name, which is the value of its column `.shard`."""

from dataclasses import replace
from typing import Any, TypeVar

_Request = TypeVar("_Request")


def for_shard(request: _Request, name: str) -> _Request:
    own: Any = request
    models = {x: model for x in ("model", "first_model") if (model := getattr(own, x, None))}
    found: _Request = replace(own, **{k: replace(x, shard=name) for k, x in models.items()})
    return found
