"""Rows as Python programs hold them: a dict of scalars, a pandas Series, or a list of those."""

from collections.abc import Iterator, Mapping
from typing import Any

from pilotglm_worker.reading.tables import is_scalar, library_of


def as_columns(data: Any) -> Any:
    """A dict of columns if `data` is rows, and otherwise what it was. An absent key is missing."""
    if isinstance(data, Iterator):
        data = list(data)
    rows = [data] if _is_series(data) else data
    if not (isinstance(rows, list | tuple) and rows and all(map(_is_row, rows))):
        return data
    names = dict.fromkeys(name for row in rows for name, _ in row.items())
    return {name: [row.get(name) for row in rows] for name in names}


def _is_series(value: Any) -> bool:
    return library_of(value) == "pandas" and value.ndim == 1 and hasattr(value, "items")


def _is_row(value: Any) -> bool:
    return _is_series(value) or (isinstance(value, Mapping) and any(map(is_scalar, value.values())))
