"""Output that appears whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from pilotglm_common.errors import PilotGLMError, UsageError
from pilotglm_common.settings import PathLike
from pilotglm_worker.reading.locations import local_matches


def check_writable(path: PathLike) -> None:
    """Fail before the work is done, not after."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise UsageError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not target.parent.is_dir():
        raise UsageError(f"Cannot write {path}: there is no folder {target.parent}.")
    if not os.access(target.parent, os.W_OK):
        raise UsageError(f"Cannot write {path}: its folder is not writable.")


def check_not_input(path: PathLike, inputs: Iterable[PathLike]) -> None:
    """Nor may it replace a file within an input folder."""
    target = Path(os.path.realpath(path))
    paths = (x for each in inputs for x in local_matches(os.fspath(each)) or [os.fspath(each)])
    roots = [Path(os.path.realpath(each)) for each in paths]
    # JSON in an input folder is never data, but it may be a table's log.
    is_log = "_delta_log" in target.parts or target.name.endswith(".metadata.json")
    within = (target.suffix != ".json" or is_log) and any(map(target.is_relative_to, roots))
    if target.exists() and (within or target in roots):
        raise UsageError(f"{path} is one of the inputs. Choose another name.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A draft beside `path`, which takes its place if the block ends well and vanishes if not."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = draft_beside(target)
    try:
        with writing(path):
            yield draft
            flush(draft)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise PilotGLMError(f"Cannot write {path}: {cause}. Nothing was changed.") from None


def draft_beside(target: Path) -> Path:
    """Hidden, so that no reader takes it for data."""
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")


def flush(file: Path) -> None:
    with file.open("rb+") as handle:  # Windows flushes only what is open for writing
        os.fsync(handle.fileno())
