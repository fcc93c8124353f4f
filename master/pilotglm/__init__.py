"""Generalized linear models on sharded data, in two communication rounds.

Start with `pilotglm.fit`. The names in `__all__` are the whole public interface. The examples in
their docstrings use the files that `pilotglm demo --write-shards flights` writes.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from pilotglm_common import __version__
from pilotglm_common.errors import (
    DataError,
    PilotGLMError,
    PilotGLMWarning,
    RejectedError,
    RepliesPendingError,
    UsageError,
    WorkerError,
)

__all__ = [
    "Comparison",
    "DataError",
    "Description",
    "Evaluation",
    "Fit",
    "PilotGLMError",
    "PilotGLMWarning",
    "RejectedError",
    "RepliesPendingError",
    "UsageError",
    "WorkerError",
    "__version__",
    "compare",
    "describe",
    "fit",
    "load",
]

if TYPE_CHECKING:
    from pilotglm.api import Comparison, Description, Evaluation, Fit, compare, describe, fit, load
else:
    # On first use, so that `pilotglm --help` and a worker load no statistics.
    def __getattr__(name: str) -> object:
        if name in __all__:
            return getattr(_import_module("pilotglm.api"), name)
        raise AttributeError(f"module 'pilotglm' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
