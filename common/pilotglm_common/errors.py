"""The one family of exceptions. A message names the cause, the place and the remedy."""


class PilotGLMError(Exception):
    """Base of every error that pilotglm raises on purpose."""


class UsageError(PilotGLMError, ValueError):
    """The call is at fault: its formula, a hypothesis or an option."""


class DataError(PilotGLMError, ValueError):
    """The data cannot be read, or cannot support the model."""


class StorageError(DataError):
    """This host cannot get at the data, so a replica may yet."""


class ChangedError(DataError):
    """A shard's rows are not those of round 1."""


class RepliesPendingError(PilotGLMError):
    """An exchange has written its requests, and goes on once these `sites` have replied."""

    def __init__(self, message: str, sites: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.sites = sites


class WorkerError(PilotGLMError):
    """A worker could not be reached, refused the caller or broke the protocol."""


class PilotGLMWarning(UserWarning):
    """A reason to doubt a fit. The same reasons are kept in `Fit.warnings`."""
