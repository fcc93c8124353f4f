"""The one family of exceptions. A message names the cause, the place and the remedy."""


class PilotGLMError(Exception):
    """The base class of every error that pilotglm raises on purpose.

    Examples:
        >>> try:
        ...     pilotglm.load("absent.json")
        ... except pilotglm.PilotGLMError as error:
        ...     print(error)
        Cannot read absent.json: No such file or directory.
    """


class UsageError(PilotGLMError, ValueError):
    """The formula, a hypothesis or an option is at fault. It is also a `ValueError`.

    Examples:
        >>> pilotglm.fit("y ~ x", family="poison", data="flights")
        Traceback (most recent call last):
        UsageError: Unknown family 'poison'. Did you mean 'poisson'?
    """


class DataError(PilotGLMError, ValueError):
    """The data cannot be read, or cannot support the model. It is also a `ValueError`.

    Examples:
        >>> pilotglm.fit("y ~ x", family="poisson", data={"y": [0, 0, 0], "x": [1, 2, 3]})
        Traceback (most recent call last):
        DataError: The response 'y' is constant: it is 0 in all 3 rows, ...
    """


class StorageError(DataError):
    """This host cannot get at the data, so a replica may yet."""


class ChangedError(DataError):
    """A shard's rows are not those of round 1."""


class RepliesPendingError(PilotGLMError):
    """An exchange has written its requests, and is waiting for the owners named in `sites`.

    Examples:
        >>> try:
        ...     pilotglm.fit("y ~ x", family="poisson", exchange="study", sites=["north", "south"])
        ... except pilotglm.RepliesPendingError as waiting:
        ...     print(waiting.sites)
        ('north', 'south')
    """

    def __init__(self, message: str, sites: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.sites = sites


class WorkerError(PilotGLMError):
    """A worker could not be reached, refused the caller, or broke the protocol.

    Examples:
        >>> pilotglm.fit("y ~ x", family="poisson", workers="127.0.0.1:50051", timeout=1)
        Traceback (most recent call last):
        WorkerError: Worker 127.0.0.1:50051 gave no answer for 1 s ...
    """


class PilotGLMWarning(UserWarning):
    """A reason to doubt a result. The result's `warnings` hold the same reasons, with their codes.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=pilotglm.PilotGLMWarning):
        ...     pilotglm.fit("air_time ~ hour + I(2 * hour)", family="gaussian", data="flights")
        Traceback (most recent call last):
        PilotGLMWarning: No estimate for I(2 * hour). ...
    """
