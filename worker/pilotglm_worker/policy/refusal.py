"""An error with two texts: one for the master, and one that stays with the owner."""

from collections.abc import Iterable

from pilotglm_common.errors import ChangedError, DataError, PilotGLMError, StorageError
from pilotglm_worker.scanning.model_columns import ColumnTypeError

_SEE_OWNER = "Ask its owner for the details."


class RefusalError(DataError):
    """Its message is made of the request's own words and the policy's. `detail` has the data's."""

    def __init__(self, message: str, detail: str = "") -> None:
        super().__init__(message)
        self.detail = detail or message


class StorageRefusalError(RefusalError, StorageError):
    """After which a replica is still tried."""


class ChangedRefusalError(RefusalError, ChangedError):
    """After which the whole fit may be tried again."""


def withholding(error: PilotGLMError, columns: Iterable[str]) -> RefusalError:
    """Any error may quote a value or a path. So only which of these columns it names gets out."""
    detail = str(error)
    if isinstance(error, StorageError):
        return StorageRefusalError(f"The site cannot get at its data. {_SEE_OWNER}", detail)
    if isinstance(error, ColumnTypeError):
        return RefusalError(error.without_place, detail)
    if isinstance(error, ChangedError):
        return ChangedRefusalError(
            "The site's data has changed since round 1, which it must answer again.",
            f"{detail} If you gave other files or flags in round 1, run this again with those, "
            "and tell the analyst nothing.",
        )
    for name in map(repr, columns):
        unserved = f"The column {name} is not among those served"
        if detail.startswith((f"There is no column {name} ", unserved)):
            return RefusalError(f"The site has no column {name}.", detail)
        if detail.startswith((f"{name} ", f"The column {name} ")):
            return RefusalError(
                f"The site's column {name} does not suit the model. {_SEE_OWNER}", detail
            )
    return RefusalError(f"The site cannot use its data for this model. {_SEE_OWNER}", detail)
