"""`--output`: the folder where a worker writes predictions, under names that callers choose."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pilotglm_common.errors import DataError, PilotGLMError, StorageError, UsageError
from pilotglm_common.evaluation.prediction import PredictionReply, PredictionRequest
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.writing.atomic import writing


class OutputFolder:
    """Workers may share one, since each shard's file has its own name."""

    def __init__(self, path: Path, tables: Iterable[str]) -> None:
        """`tables` are the paths of the data, with which the output must never mix."""
        self._path = Path(os.path.realpath(path))
        self._tables = [_fixed_part(each) for each in tables if "://" not in each]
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
        from pilotglm_worker.predicting.file import RUN, write_predictions  # a slow import

        folder, run = self._path / request.out, request.run or "-"
        own = folder / f"part-{request.shard}.parquet"
        if any(each.is_relative_to(os.path.realpath(folder)) for each in self._tables):
            raise UsageError(f"--out {request.out} is where the worker's data is. Choose another.")

        def remove_earlier() -> None:
            """Or a part from a run with other shards would add its rows to these."""
            for part in set(folder.glob("part-*.parquet")) - {own}:
                with contextlib.suppress(FileNotFoundError, pa.ArrowInvalid):
                    if (pq.read_schema(part).metadata or {}).get(RUN) not in (None, run.encode()):
                        part.unlink()

        try:
            with writing(folder):
                folder.mkdir(exist_ok=True)
            return write_predictions(replace(request, run=run), snapshot, own, show, remove_earlier)
        except (DataError, UsageError):
            raise
        except PilotGLMError as error:  # as when the disk is full, which a replica's may not be
            raise StorageError(str(error)) from None
        finally:
            with contextlib.suppress(OSError):
                folder.rmdir()  # if it is empty


def _fixed_part(pattern: str) -> Path:
    """The folder below which a pattern's matches lie, or else the path itself."""
    fixed, *wild = re.split(r"[*?[]", os.path.expanduser(pattern), maxsplit=1)
    is_pattern = wild and not os.path.lexists(pattern)
    return Path(
        os.path.realpath(os.path.dirname(fixed) if is_pattern else os.path.expanduser(pattern))
    )
