"""Small records from JSON objects, with their types checked."""

import functools
import typing
from collections.abc import Callable
from typing import Any, TypeVar

from pilotglm.results.stored_model import Json

_Row = TypeVar("_Row")
_field_types: Callable[[type], dict[str, Any]] = functools.cache(typing.get_type_hints)


def row_from(kind: type[_Row], stored: Json) -> _Row:
    """From the fields that it names."""
    values = {name: stored[name] for name in _field_types(kind)}
    for name, declared in _field_types(kind).items():
        if not _is_of(values[name], declared):
            raise TypeError(f"{name} is {values[name]!r}")
    return kind(**values)


def _is_of(value: Any, declared: Any) -> bool:
    origin, inner = typing.get_origin(declared), typing.get_args(declared)
    if origin is None:  # other tools write 1.0 as 1
        return isinstance(value, declared) or (type(value) is int and declared is float)
    if origin is dict:
        return isinstance(value, dict) and all(isinstance(x, int | float) for x in value.values())
    if origin in (list, tuple):
        return isinstance(value, origin) and all(_is_of(each, inner[0]) for each in value)
    return any(_is_of(value, each) for each in inner)
