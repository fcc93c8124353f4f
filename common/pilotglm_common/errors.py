"""The one family of exceptions. A message names the cause, the place and the remedy."""


class PilotGLMError(Exception):
    """The base class of every error that pilotglm raises on purpose.

    Its `code` names the kind of failure, and `retryable` says whether trying again can help.

    Examples:
        >>> try:
        ...     pilotglm.load("absent.json")
        ... except pilotglm.PilotGLMError as error:
        ...     print(error)
        Cannot read absent.json: No such file or directory.
    """

    code, retryable = "failed", False


class UsageError(PilotGLMError, ValueError):
    """The formula, a hypothesis or an option is at fault. It is also a `ValueError`.

    Examples:
        >>> pilotglm.fit("y ~ x", family="poison", data="flights")
        Traceback (most recent call last):
        UsageError: Unknown family 'poison'. Did you mean 'poisson'?
    """

    code = "usage"


class DataError(PilotGLMError, ValueError):
    """The data cannot be read, or cannot support the model. It is also a `ValueError`.

    Examples:
        >>> pilotglm.fit("y ~ x", family="poisson", data={"y": [0, 0, 0], "x": [1, 2, 3]})
        Traceback (most recent call last):
        DataError: The response 'y' is constant: it is 0 in all 3 rows, ...
    """

    code = "data"


class StorageError(DataError):
    """This host cannot get at the data, so a replica may yet."""

    code = "storage"

    def __init__(self, message: str, retryable: bool = False) -> None:
        super().__init__(message)
        self.retryable = retryable


class ChangedError(DataError):
    """A shard's rows are not those of round 1."""

    code, retryable = "changed", True


class RepliesPendingError(PilotGLMError):
    """An exchange has written its requests, and is waiting for the owners named in `sites`.

    Examples:
        >>> try:
        ...     pilotglm.fit("y ~ x", family="poisson", exchange="study", sites=["north", "south"])
        ... except pilotglm.RepliesPendingError as waiting:
        ...     print(waiting.sites)
        ('north', 'south')
    """

    code, retryable = "replies-pending", True

    def __init__(self, message: str, sites: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.sites = sites


class WorkerError(PilotGLMError):
    """A worker could not be reached, refused the caller, or broke the protocol.

    Examples:
        >>> pilotglm.fit("y ~ x", family="poisson", workers="127.0.0.1:50051", timeout=1)
        Traceback (most recent call last):
        UnreachableError: Worker 127.0.0.1:50051 gave no answer for 1 s ...
    """

    code = "worker"


class UnreachableError(WorkerError):
    """No replica of a shard gave an answer in time."""

    code, retryable = "unreachable", True


class AccessError(WorkerError):
    """The token or the TLS settings are not those that a worker needs."""

    code = "access"


class RejectedError(PilotGLMError):
    """The fit failed a check of `fail_on` or `expect_rows`, and so is not returned.

    Examples:
        >>> pilotglm.fit("hour ~ 1", family="gaussian", data="flights/q1", expect_rows=90_000)
        Traceback (most recent call last):
        RejectedError: The fit was rejected: it used 80,789 rows, and 90,000 were expected.
    """

    code = "rejected"


class PilotGLMWarning(UserWarning):
    """A reason to doubt a result. The result's `warnings` hold the same reasons, with their codes.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=pilotglm.PilotGLMWarning):
        ...     pilotglm.fit("air_time ~ hour + I(2 * hour)", family="gaussian", data="flights")
        Traceback (most recent call last):
        PilotGLMWarning: No estimate for I(2 * hour). ...
    """
