"""`--output`: the folder where a worker writes predictions, under names that callers choose."""

import contextlib
import os
import re
import socket
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pilotglm_common import limits
from pilotglm_common.errors import DataError, PilotGLMError, StorageError, UsageError
from pilotglm_common.evaluation.prediction import PredictionReply, PredictionRequest
from pilotglm_worker.reading.parts import digest
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.writing.atomic import writing

_WRITER = b"pilotglm.writer"  # in a part's metadata: a digest of the worker's host and paths
_ABANDONED_SECONDS = 3_600


class OutputFolder:
    """Workers may share one, since each shard's file has its own name."""

    def __init__(self, path: Path, tables: Sequence[str]) -> None:
        """`tables` are the paths of the data, with which the output must never mix."""
        self._path = Path(os.path.realpath(path))
        self._tables = [_fixed_part(each) for each in tables if "://" not in each]
        identity = repr([socket.gethostname(), sorted(map(os.path.abspath, tables))])
        self._writer = digest(identity.encode()).hex().encode()
        if any(map(self._path.is_relative_to, self._tables)):
            raise UsageError(f"--output {path} is inside the data, and would be read as its rows.")
        with writing(path):
            self._path.mkdir(parents=True, exist_ok=True)
        if not os.access(self._path, os.W_OK):
            raise UsageError(f"Cannot write to --output {path}.")

    def write(
        self, request: PredictionRequest, snapshot: Snapshot, show: Callable[[int, int], None]
    ) -> PredictionReply:
        """A failure leaves the earlier predictions of that name as they were."""
        from pilotglm_worker.predicting.file import write_predictions  # a slow import

        folder = self._path / request.out
        own = folder / f"part-{request.shard}.parquet"
        if any(each.is_relative_to(os.path.realpath(folder)) for each in self._tables):
            raise UsageError(f"--out {request.out} is where the worker's data is. Choose another.")
        if own.exists() and _writer_of(own) is None:
            raise UsageError(f"--out {request.out} holds files that are not predictions.")
        try:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                reply = write_predictions(request, snapshot, own, show, {_WRITER: self._writer})
                self._remove_outdated(own, request.shards)
            return reply
        except (DataError, UsageError):
            raise
        except PilotGLMError as error:  # as when the disk is full, which a replica's may not be
            raise StorageError(str(error)) from None
        finally:
            with contextlib.suppress(OSError):
                folder.rmdir()  # if it is empty

    def _remove_outdated(self, own: Path, shards: int) -> None:
        """Removes the parts of earlier runs that no worker will replace in this one."""
        current = {f"part-{k}.parquet" for k in range(min(shards, limits.SHARDS))}
        for part in set(own.parent.glob("part-*.parquet")) - {own}:
            writer = _writer_of(part)
            if writer == self._writer or (writer and part.name not in current):
                part.unlink(missing_ok=True)
        for draft in own.parent.glob(f".{own.name}.*.part"):  # of a worker that was killed
            with contextlib.suppress(FileNotFoundError):
                if draft.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    draft.unlink()


def _writer_of(part: Path) -> bytes | None:
    with contextlib.suppress(FileNotFoundError, pa.ArrowInvalid):
        return (pq.read_schema(part).metadata or {}).get(_WRITER)
    return None


def _fixed_part(pattern: str) -> Path:
    """The folder below which a pattern's matches lie, or else the path itself."""
    fixed, *wild = re.split(r"[*?[]", os.path.expanduser(pattern), maxsplit=1)
    is_pattern = wild and not os.path.lexists(pattern)
    return Path(
        os.path.realpath(os.path.dirname(fixed) if is_pattern else os.path.expanduser(pattern))
    )
