"""The released versions of pilotglm, taken from this repository's history."""

import os
import subprocess
import sys

import pytest

from tests.commands import ROOT

FIRST, SECOND = "78d7ee7", "ea5bcec"
_SOURCE_ROOTS = ("common", "worker", "master")


def unpacked(commit, folder):
    """Return the environment in which `python -m pilotglm` is that release, on its NumPy kernel."""
    command = ["git", "archive", commit, *_SOURCE_ROOTS]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this checkout lacks {commit}")
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    environment = {"PYTHONPATH": os.pathsep.join(str(folder / each) for each in _SOURCE_ROOTS)}
    imported = python(environment, "-c", "import pilotglm; print(pilotglm.__file__)")
    assert imported.startswith(str(folder))
    return environment


def python(environment, *arguments):
    """Run Python with a release's environment, and return what it prints."""
    command, environment = [sys.executable, *arguments], {**os.environ, **environment}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_keeps(found, released, rel=None, path="the JSON"):
    """Every field of a release's JSON is still there, with its type; given `rel`, its value too."""
    if isinstance(released, dict):
        assert released.keys() <= found.keys(), path
        for name, value in released.items():
            assert_keeps(found[name], value, rel, f"{path}.{name}")
    elif isinstance(released, list):
        for ours, theirs in zip(found, released, strict=rel is not None):
            assert_keeps(ours, theirs, rel, path)
    elif rel is None:
        assert released is None or type(found) is type(released), path
    else:
        assert found == released or found == pytest.approx(released, rel=rel), path
