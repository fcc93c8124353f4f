"""Names that a saved model or a report must not be given."""

import contextlib
import os
import re
from pathlib import Path

from pilotglm_common.errors import UsageError
from pilotglm_common.settings import PathLike
from pilotglm_worker.writing.atomic import check_writable

# Endings by which another program would open the file, and fail.
_FORMATS = re.compile(
    r"\.(html?|json|xlsx?|ods|docx?|pptx?|pdf|csv|tsv|parquet|feather|md|tex|png|jpe?g|svg|zip|gz)"
)
_OF_AN_EXCHANGE = re.compile(rb'"format"\s*:\s*"pilotglm-(request|reply|exchange)"')


def check_model_path(path: PathLike, exchange: PathLike | None = None) -> None:
    _check_output(path, "A saved model is JSON", (".json",))
    target = Path(os.path.realpath(path))
    is_inside = exchange is not None and target.is_relative_to(os.path.realpath(exchange))
    if is_inside and re.fullmatch(r"(exchange|(request|reply)-\d+)\.json", target.name):
        raise UsageError(f"{path} is a file of the exchange. Choose another name.")


def check_report_path(path: PathLike) -> None:
    _check_output(path, "A report is an HTML page", (".html", ".htm"))


def _check_output(path: PathLike, what: str, endings: tuple[str, ...]) -> None:
    check_writable(path)
    if _FORMATS.fullmatch(ending := Path(path).suffix.lower()) and ending not in endings:
        raise UsageError(f"{what}, so {path} would not open. End its name in {endings[0]}.")
    with contextlib.suppress(OSError), open(path, "rb") as existing:
        if _OF_AN_EXCHANGE.search(existing.read(200)):
            raise UsageError(f"{path} is a file of an exchange. Choose another name.")
