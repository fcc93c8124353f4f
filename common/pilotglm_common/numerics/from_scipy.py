"""SciPy's compiled routines, without the import of their packages, which outlasts a small fit.

The compiled modules' names are not public, so each routine falls back on the public package.
"""

import contextlib
import functools
import importlib
import importlib.machinery
import importlib.util
import os
import sys
import threading
from types import ModuleType
from typing import Any

_LOADING = threading.Lock()


@functools.cache
def special(name: str) -> Any:
    """The function of that name in `scipy.special`."""
    found = getattr(_compiled("special", "_special_ufuncs"), name, None)
    return found or getattr(importlib.import_module("scipy.special"), name.lstrip("_"))


def lapack() -> ModuleType:
    """It has the routines of `scipy.linalg.lapack`."""
    return _compiled("linalg", "_flapack") or importlib.import_module("scipy.linalg.lapack")


def _compiled(package: str, name: str) -> ModuleType | None:
    import scipy

    whole, folders = f"scipy.{package}.{name}", [os.path.join(x, package) for x in scipy.__path__]
    with _LOADING, contextlib.suppress(ImportError):
        if f"scipy.{package}" in sys.modules or whole in sys.modules:
            return importlib.import_module(whole)
        spec = importlib.machinery.PathFinder.find_spec(whole, folders)
        if spec is not None and spec.loader is not None:
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            return sys.modules.setdefault(whole, module)
    return None
