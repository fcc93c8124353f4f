"""What a worker tells `pilotglm status`."""

from collections.abc import Mapping, Sequence

from pilotglm_common import __version__
from pilotglm_common.errors import DataError
from pilotglm_common.kernel import loops
from pilotglm_common.model.columns.types import Mark, described
from pilotglm_common.wire import fields
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.serving.calls import Call
from pilotglm_worker.worker import Worker

_Table = pb.Description.Table


def description_of(
    tables: Mapping[str, Worker], readable: Mapping[str, bool], calls: Sequence[Call]
) -> pb.Description:
    described_tables = {name: _table(name, each, len(tables)) for name, each in tables.items()}
    for name, table in described_tables.items():
        if not (readable[name] or table.files or table.error):
            table.error = "It no longer holds any files."
    unnamed, worker = described_tables.get("", _Table()), next(iter(tables.values()))
    memory = worker.scanner.memory
    return pb.Description(
        protocol=fields.PROTOCOL,
        newest_protocol=fields.NEWEST_PROTOCOL,
        version=__version__,
        kernel=loops.NAME,
        rows=unnamed.rows,
        files=unnamed.files,
        columns=unnamed.columns,
        memory_bytes=memory.budget,
        cached_bytes=memory.cached,
        cached_columns=memory.cached_columns(),
        values_decoded=memory.decoded,
        threads=worker.scanner.threads,
        min_cell=worker.min_cell,
        tables=described_tables.values(),
        calls=map(_call, calls),
    )


def _table(name: str, worker: Worker, count: int) -> _Table:
    try:
        snapshot = worker.snapshot()
    except DataError as error:
        if count == 1:  # a released master looks for no error in the reply
            raise
        return _Table(name=name, error=str(error))
    return _Table(
        name=name,
        rows=snapshot.rows,
        files=len(snapshot.everything),
        columns=snapshot.columns,
        types=[_type_in_words(snapshot, column) for column in snapshot.columns],
        modified=max((each.modified for each in snapshot.sources), default=0),
    )


def _type_in_words(snapshot: Snapshot, column: str) -> str:
    try:
        found = snapshot.having([column]).column_type(column)
    except DataError:
        return "differs between files"
    if Mark.CATEGORY in found.marks:
        return "categories"
    return "booleans" if Mark.BOOLEAN in found.marks else described(found)


def _call(call: Call) -> pb.Description.Call:
    return pb.Description.Call(
        call=call.name,
        fit_id=call.fit_id,
        caller=call.caller,
        table=call.table,
        seconds=round(call.seconds, 3),
        progress=pb.Progress(rows_done=call.watch.done, rows_total=call.watch.total),
    )
