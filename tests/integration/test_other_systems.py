"""Windows and macOS, by stand-ins for the few calls in which they differ from Linux."""

import errno
import fcntl
import glob
import importlib.util
import ntpath
import os
import platform
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging import tags

import pilotglm
from pilotglm import DataError
from pilotglm.files.sharding.writer import write_shards
from pilotglm_worker.reading import files, locations
from pilotglm_worker.reading.lakes import markers
from pilotglm_worker.reading.shard import Shard
from tests.data import binomial, split, with_columns, write


def test_only_files_open_for_writing_are_flushed(shards, tmp_path, monkeypatch):
    def as_on_windows(descriptor, fsync=os.fsync):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        flushed.append(fsync(descriptor))

    flushed = []
    monkeypatch.setattr(os, "fsync", as_on_windows)
    binomial("y ~ x1", shards).save(tmp_path / "model.json")
    assert pilotglm.load(tmp_path / "model.json").rows == 60_000
    write_shards(Shard(shards), tmp_path / "out", None, 2, False, lambda *_: None)
    assert len(flushed) == 3


@pytest.fixture
def drive(tmp_path, monkeypatch):
    """A folder that the reader knows as C:, through calls that take and give Windows's paths."""

    def real(path):
        return path.replace("\\", "/")

    def taking(function):
        return lambda path: function(real(path))

    def walk(root, **options):
        for folder, *rest in os.walk(real(root), **options):
            yield root + folder[len(root) :].replace("/", "\\"), *rest

    def matches(pattern, **options):
        return [each.replace("/", "\\") for each in glob.glob(real(pattern), **options)]

    asked = {name: taking(getattr(os.path, name)) for name in ("isdir", "islink", "lexists")}
    paths = SimpleNamespace(**vars(ntpath) | asked)
    calls = {name: taking(getattr(os, name)) for name in ("stat", "listdir", "scandir")}
    windows = SimpleNamespace(path=paths, sep="\\", curdir=".", walk=walk, **calls)
    for module in (files, locations, markers):
        monkeypatch.setattr(module, "os", windows)
    monkeypatch.setattr(locations, "glob", SimpleNamespace(glob=matches))
    monkeypatch.setattr(files, "pa", SimpleNamespace(OSFile=taking(files.pa.OSFile)))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "C:"


@pytest.mark.parametrize(
    "paths",
    [
        [r"C:\sales"],
        ["C:/sales/"],
        [r"C:\sales\*\*\*.parquet"],
        [r"C:\sales\year=2020", r"C:\sales\year=2021\shop=a\a.parquet"],
        ["file:///C:/sales"],
        ["file://C:/sales"],
    ],
    ids=str,
)
def test_windows_paths_keep_their_hive_columns(table, drive, paths):
    halves, expected = split(table.slice(0, 2_000), 2), []
    for year, rows in zip((2020, 2021), halves, strict=True):
        write(rows, drive / f"sales/year={year}/shop=a/a.parquet")
        expected.append(with_columns(rows, year=[year] * 1_000))
    write(halves[0], drive / "sales/year=2020/_temporary/b.parquet")
    (drive / "sales/year=2020/shop=a/_SUCCESS").write_text("done")
    found = binomial("y ~ x2 + year", paths, where="shop == 'a'").coefficients
    assert found == pytest.approx(binomial("y ~ x2 + year", expected).coefficients)


def test_windows_paths_do_not_hide_a_table(table, drive):
    write(table, drive / "lake/t/k=1/a.parquet")
    (drive / "lake/t/_delta_log").mkdir()
    for path, text in ((r"C:\lake", "holds a Delta"), (r"C:\lake\t\k=1", "inside a Delta")):
        with pytest.raises(DataError, match=text):
            binomial("y ~ x1", path)


@pytest.mark.parametrize(
    ("interpreter", "machine", "oldest"),
    [
        ("macosx-10.9-universal2", "arm64", "11.0"),
        ("macosx-10.13-universal2", "x86_64", "10.15"),
        ("macosx-14.5-arm64", "arm64", "14.0"),
        ("macosx-15-x86_64", "x86_64", "15.0"),
    ],
)
def test_a_macos_wheel_claims_what_was_compiled(
    tmp_path, monkeypatch, interpreter, machine, oldest
):
    compiler = tmp_path / "cc"  # which records its arguments in the library
    compiler.write_text('#!/bin/sh\nfor last; do :; done\necho "$@" > "$last"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    monkeypatch.delenv("MACOSX_DEPLOYMENT_TARGET", raising=False)
    monkeypatch.setattr(sysconfig, "get_platform", lambda: interpreter)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    spec = importlib.util.spec_from_file_location(
        "hook", Path(__file__).parents[2] / "hatch_build.py"
    )
    spec.loader.exec_module(hook := importlib.util.module_from_spec(spec))
    (tmp_path / hook.SOURCES).mkdir(parents=True)
    built = {"artifacts": []}
    hook.NativeKernel(str(tmp_path), {}, None, None, "", "wheel").initialize("standard", built)
    tag = built["tag"].removeprefix("py3-none-")
    assert tag == f"macosx_{oldest.replace('.', '_')}_{machine}"
    assert tag in tags.mac_platforms((26, 0), machine)
    assert len(built["artifacts"]) == (1 if machine == "arm64" else 3)
    for library in built["artifacts"]:
        flags = (tmp_path / library[1:]).read_text()
        assert f"-arch {machine} -mmacosx-version-min={oldest}" in flags
