import contextlib
import math
import os
import random
from collections import defaultdict

import pytest
from hypothesis import HealthCheck, settings

from pilotglm.demo.processes import running_workers
from pilotglm_common.kernel import native
from pilotglm_common.settings import Address
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.scanning.resources import scanner_within_limits
from pilotglm_worker.serving.access import Access
from pilotglm_worker.serving.server import Server
from pilotglm_worker.worker import Worker
from tests.data import simulate, write_shards
from tests.keys import make_keys

pytest.register_assert_rewrite(
    "tests.r_cases",
    "tests.r_analyses",
    "tests.r_choices",
    "tests.r_outcomes",
    "tests.commands",
    "tests.meanings",
)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
for name in [name for name in os.environ if name.startswith("PILOTGLM_")]:
    if name != "PILOTGLM_KERNEL":
        del os.environ[name]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of each sweep, all cases but a fixed random sixth are slow."""
    sweeps = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sweep"):
            sweeps[item.nodeid.partition("[")[0]].append(item)
    for name, cases in sweeps.items():
        for item in random.Random(name).sample(cases, len(cases) - math.ceil(len(cases) / 6)):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def table():
    return simulate()


@pytest.fixture(scope="session")
def shards(table, tmp_path_factory):
    return write_shards(table, tmp_path_factory.mktemp("shards"), 3)


@pytest.fixture(scope="session")
def workers(shards):
    """Shared by all tests, so start another to read its log or its cache, or to harm it."""
    with running_workers([[shard] for shard in shards]) as running:
        yield running


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    return make_keys(tmp_path_factory.mktemp("keys"))


@pytest.fixture
def start():
    """Starts a worker for each list of arguments, and kills them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, env=None: stack.enter_context(running_workers(arguments, env))


@pytest.fixture
def serve():
    """Serves each list of paths over gRPC from this process, and returns the addresses.

    It takes no time to start. Use `start` where a worker's process, flags or log are the point.
    """

    def served(paths):
        scanner, _ = scanner_within_limits(1 << 28, None)
        stack.callback(scanner.close)
        server = Server({"": Worker(Shard(paths), scanner)}, Address.parse("127.0.0.1:0"), Access())
        stack.callback(lambda: server.drain(0).wait())
        return str(server.address)

    with contextlib.ExitStack() as stack:
        yield lambda *shards: [served(paths) for paths in shards]


@pytest.fixture(params=[128, 256, 512])
def compiled(request, monkeypatch):
    """The compiled loops, in each build that this processor runs."""
    if not native.AVAILABLE or request.param > native.library.loaded.widest_vectors():
        pytest.skip(f"no kernel with {request.param}-bit vectors runs here")
    monkeypatch.setattr(native.library, "loaded", native.library.opened(request.param))
