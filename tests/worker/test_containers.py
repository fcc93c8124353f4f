"""Control groups, as folders laid out the way that Linux shows them."""

import json
import os

import pyarrow as pa
import pytest

from pilotglm_common import cgroups
from pilotglm_common.numerics.parallel import available_cores
from tests.commands import run
from tests.data import binomial, codes, message

MIB = 1 << 20
V1 = "{n} 2 0:3 {root} {top}/{name} rw shared:1 - cgroup cgroup rw,{name}"
V2 = "9 2 0:4 {root} {top}/v2 rw - cgroup2 cgroup2 rw,nsdelegate"


def lay_out(top, groups, root, files):
    """With both versions mounted, as on a hybrid host. Returns what stands for /proc/self."""
    own = {"root": root, "top": str(top).replace(" ", r"\040")}
    mounts = [V1.format(n=n, name=name, **own) for n, name in enumerate(["cpu,cpuacct", "memory"])]
    files = {
        **files,
        "self/cgroup": groups,
        "self/mountinfo": "\n".join([*mounts, V2.format(**own)]),
    }
    for name, text in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{text}\n")
    return top / "self"


def v1(folder, quota, memory):
    return {
        f"cpu,cpuacct/{folder}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{folder}/cpu.cfs_period_us": 100_000,
        f"memory/{folder}/memory.limit_in_bytes": memory,
    }


def v2(folder, quota, memory, high="max"):
    own = {"cpu.max": f"{quota} 100000", "memory.max": memory, "memory.high": high}
    return {f"v2/{folder}/{name}": text for name, text in own.items()}


NONE, IN_V1 = 9223372036854771712, "4:memory:/a/b\n3:cpu,cpuacct:/a/b\n0::/"
CASES = {
    "v2, own namespace": ("0::/", "/", v2(".", 150_000, 512 * MIB), 2, 512),
    "v2, no limit": ("0::/", "/", v2(".", "max", "max"), None, None),
    "v2, a parent's": ("0::/a/b", "/", v2("a", 1_000, MIB) | v2("a/b", "max", 9 * MIB), 1, 1),
    "v2, throttled first": ("0::/a", "/", v2("a", "max", 9 * MIB, 7 * MIB), None, 7),
    "v2, moved outside": ("0::/../a", "/", v2(".", 100_000, MIB), None, None),
    "v1, on the host": (IN_V1, "/", v1(".", -1, NONE) | v1("a/b", 400_000, 64 * MIB), 4, 64),
    "v1, in Docker": (IN_V1, "/a/b", v1(".", 50_000, 64 * MIB), 1, 64),
    "v1, a hidden parent's": (
        *(IN_V1, "/a/b"),
        v1(".", -1, NONE) | {"memory/memory.stat": f"cache 1\nhierarchical_memory_limit {8 * MIB}"},
        *(None, 8),
    ),
    "v1, no limit": (IN_V1, "/", v1("a/b", -1, NONE), None, None),
}


@pytest.mark.parametrize(("groups", "root", "files", "cores", "mib"), CASES.values(), ids=CASES)
def test_the_limits_are_found(tmp_path, monkeypatch, groups, root, files, cores, mib):
    monkeypatch.setattr(cgroups, "_PROCESS", lay_out(tmp_path / "c groups", groups, root, files))
    assert (cgroups.cores(), cgroups.memory()) == (cores, mib and mib * MIB)
    assert available_cores() <= (cores or os.cpu_count())


def test_another_system_has_none(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path / "absent")
    assert (cgroups.cores(), cgroups.memory()) == (None, None)


@pytest.fixture
def container(tmp_path):
    return lay_out(tmp_path, "0::/", "/", v2(".", 100_000, 550 * MIB))


def test_a_worker_keeps_within_them_and_says_so(shards, start, container, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import pathlib; from pilotglm_common import cgroups\n"
        f"cgroups._PROCESS = pathlib.Path({str(container)!r})"
    )
    lowered, kept = start(
        [shards[0], "--memory", "1GiB"],
        [shards[1], "--memory", "100MiB", "--threads", 3],
        env={"PYTHONPATH": str(tmp_path)},
    )
    status = run("status", "--workers", f"{lowered.address},{kept.address}", "--json").stdout
    found = [(each["threads"], each["memory_bytes"]) for each in json.loads(status)]
    assert found == [(1, 200 * MIB), (3, 100 * MIB)]
    assert "may use 550 MiB, so --memory was lowered from 1,024 MiB" in lowered.log.read_text()
    assert "lowered" not in kept.log.read_text()


def test_a_local_fit_warns_only_if_it_was_asked_for_more(shards, container, monkeypatch, request):
    monkeypatch.setattr(cgroups, "_PROCESS", container)
    request.addfinalizer(lambda before=pa.cpu_count(): pa.set_cpu_count(before))  # noqa: B008
    assert (codes(binomial("y ~ x1", shards)), pa.cpu_count()) == ([], 1)
    fit = binomial("y ~ x1", shards, memory="1GiB")
    assert "from 1,024 MiB to 100 MiB" in message(fit, "memory-limited")
