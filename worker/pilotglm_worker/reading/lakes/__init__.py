"""Table formats, whose rows are those that a log lists and not those of the files beside it."""

from collections.abc import Callable
from importlib import import_module

from pilotglm_common.errors import DataError, PilotGLMError, StorageError, UsageError
from pilotglm_common.messages import Notice, Source
from pilotglm_worker.reading.files import Located
from pilotglm_worker.reading.lakes.data_file import Current, DataFile
from pilotglm_worker.reading.lakes.markers import HUDI, Lake
from pilotglm_worker.reading.opening import Opener
from pilotglm_worker.reading.parts import Part


def parts_of(
    lake: Lake, opener: Opener, check: Callable[[], None], notices: list[Notice]
) -> tuple[list[Part], Source]:
    """At its current snapshot, with any doubt added to `notices`.

    Each format's module, and its extra, has the format's name.
    """
    name, extra = lake.place.name, lake.format.lower()
    if lake.format == HUDI:
        raise DataError(
            f"{name} is a Hudi table, which is not read: its files alone are not its rows. "
            "Export it as Parquet, or load it in Spark and fit the DataFrame."
        )
    try:
        current: Current = import_module(f"{__name__}.{extra}").current_files(lake)
    except ImportError as error:
        raise UsageError(
            f"{name} is {lake.described}, which needs the {extra} extra ({error.name} is "
            f"missing): pip install '.[{extra}]'."
        ) from None
    except (PilotGLMError, MemoryError):
        raise
    except Exception as error:  # neither library has one base for its errors
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise StorageError(
            f"Cannot read the log of the {lake.format} table {name}: {cause}."
        ) from None
    notices += current.notices
    listed = sorted(current.files, key=lambda each: each.place.path)
    opened = opener.opened((Located(each.place, {}) for each in listed), check, are_parquet=True)
    pairs = zip(listed, opened, strict=True)
    parts: list[Part] = [DataFile(each, x.parquet) for each, x in pairs if x.parquet]
    return parts, Source(name, sum(x.rows for x in parts), current.modified, current.snapshot)
