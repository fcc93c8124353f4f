import contextlib
import os

import pytest
from hypothesis import HealthCheck, settings

from pilotglm.demo.processes import running_workers
from pilotglm_common.kernel import native
from tests.data import simulate, write_shards

pytest.register_assert_rewrite(
    "tests.r_cases", "tests.r_analyses", "tests.r_choices", "tests.commands", "tests.meanings"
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


@pytest.fixture(scope="session")
def table():
    return simulate()


@pytest.fixture(scope="session")
def shards(table, tmp_path_factory):
    return write_shards(table, tmp_path_factory.mktemp("shards"), 3)


@pytest.fixture(scope="module")
def workers(shards):
    with running_workers([[shard] for shard in shards]) as running:
        yield running


@pytest.fixture
def start():
    """Starts a worker for each list of arguments, and kills them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, env=None: stack.enter_context(running_workers(arguments, env))


@pytest.fixture(params=[128, 256, 512])
def compiled(request, monkeypatch):
    """The compiled loops, in each build that this processor runs."""
    if not native.AVAILABLE or request.param > native._library.widest_vectors():
        pytest.skip(f"no kernel with {request.param}-bit vectors runs here")
    monkeypatch.setattr(native, "_library", native._open(request.param))
