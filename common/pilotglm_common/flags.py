"""An option is declared once: as a field of a record, annotated with its `Flag`.

The field's name is the Python keyword. The command line builds its flags from these, so a module
that holds such a record must import nothing heavy.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar, get_type_hints

_Record = TypeVar("_Record")

# The headings of --help, in their order.
HEADINGS = (
    "Model",
    "Data",
    "Tests and standard errors",
    "Choosing the model",
    "Output",
    "Refitting",
    "Accuracy",
    "Reading CSV files",
    "Resources",
    "Reaching workers",
)
MODEL, DATA, TESTS, CHOICE, OUTPUT, REFIT, ACCURACY, READING, RESOURCES, WORKERS = HEADINGS


class Flag(NamedTuple):
    heading: str
    metavar: str
    help: str
    kind: type = str  # what the command line converts its text to
    repeats: bool = False
    name: str | None = None  # where it is not the keyword with dashes
    from_environment: bool = False


class Declared(NamedTuple):
    keyword: str
    flag: Flag
    default: Any  # `dataclasses.MISSING` if it is required


@functools.cache
def declared(record: type) -> tuple[Declared, ...]:
    hints = get_type_hints(record, include_extras=True)
    return tuple(
        Declared(field.name, flag, field.default)
        for field in dataclasses.fields(record)
        for flag in getattr(hints[field.name], "__metadata__", ())
    )


def record_from(record: type[_Record], given: Mapping[str, Any]) -> _Record:
    """From those of `given` that it declares. A tuple may be given as one value, or as None."""
    kind: type = record
    return record(
        **{
            each.keyword: _several(given[each.keyword])
            if each.default == ()
            else given[each.keyword]
            for each in declared(kind)
            if each.keyword in given
        }
    )


def _several(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
