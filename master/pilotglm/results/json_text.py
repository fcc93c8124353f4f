"""JSON with a line for each field and each row, so that a vast table is never held as text."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

from pilotglm.results.stored_model import Json

_TABLE_END = b"  ]"


def lines_of(document: Json) -> Iterator[str]:
    """A field's value may be an iterator of rows."""
    yield "{"
    for k, (key, value) in enumerate(document.items()):
        yield f"{',' * bool(k)}\n  {_compact(key)}: "
        if isinstance(value, Iterator) or (isinstance(value, list) and value):
            yield from (f"{',' if j else '['}\n    {_compact(x)}" for j, x in enumerate(value))
            yield f"\n{_TABLE_END.decode()}"
        else:
            yield _compact(value)
    yield "\n}\n"


def read_with_lazy_table(file: BinaryIO, name: str) -> Any:
    """The rows of that field are read only as they are asked for, while the file is open.

    In a file that another tool has laid out anew, they are read with the rest.
    """
    opening, kept, start = f"  {_compact(name)}: [".encode(), [], None
    while line := file.readline():
        kept.append(line)
        if start is None and line.rstrip() == opening and _is_row(_peek(file)):
            start = file.tell()
            kept.append(next((x for x in file if x.startswith(_TABLE_END)), b""))
    document = json.loads(b"".join(kept))
    if start is not None:
        document[name] = _rows(file, start)
    return document


def _rows(file: BinaryIO, start: int) -> Iterable[Any]:
    file.seek(start)
    while not (line := file.readline()).startswith(_TABLE_END):
        yield json.loads(line.rstrip().removesuffix(b","))


def _peek(file: BinaryIO) -> bytes:
    line = file.readline()
    file.seek(-len(line), 1)
    return line


def _is_row(line: bytes) -> bool:
    return line.startswith(b"    [") and line.rstrip().removesuffix(b",").endswith(b"]")


def _compact(value: object) -> str:
    return json.dumps(value, allow_nan=False)
