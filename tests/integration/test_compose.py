"""The compose cluster in real containers, by the documented commands: `make check-compose`."""

import json
import re
import shlex
from concurrent.futures import ThreadPoolExecutor

import pytest

import pilotglm
from pilotglm.cli.demo import FORMULA
from tests import compose, r_cases
from tests.commands import ROOT, wait_until
from tests.data import field, split, write
from tests.examples import blocks_of

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1800)]  # the first builds the image
DEMO, SHOWN, OWN = (x.text for x in blocks_of(ROOT / "docs/guides/run-in-containers.md"))
WORKERS = ",".join(f"worker{k}:50051" for k in range(1, 5))
FIT = f"fit {shlex.quote(FORMULA)} --family binomial --test origin --workers {WORKERS} --json"
# R: drop1(glm(I(arr_delay > 15) ~ hour + log(distance) + origin, binomial, flights))
ORIGIN = pytest.approx(589.102, abs=0.1)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with compose.cluster(tmp_path_factory.mktemp("engine")) as running:
        yield running


@pytest.fixture
def serving(cluster):
    """The workers are up, on the demo's shards."""
    cluster.shell("docker compose run --rm master --version")
    return cluster


def test_the_guides_commands_give_rs_answer_and_leave_no_container(cluster):
    shown = cluster.shell(DEMO).stdout
    assert SHOWN in shown and "Cost:              2 rounds" in shown
    assert float(re.search(r"(?m)^origin +([\d.]+)", shown)[1]) == ORIGIN
    assert cluster.shell("docker compose ps --all --quiet").stdout.split() == []


def test_a_fit_outlasts_a_worker_that_restarts_during_it(serving):
    def pilots():
        return serving.shell("docker compose logs worker1").stdout.count("SamplePilot")

    # Frozen, the worker holds the fit in round 1 until the restart. The timeout allows for
    # Podman 4.3, whose name server may be out of reach for a minute after a container leaves.
    before = pilots()
    serving.shell("docker compose kill --signal SIGSTOP worker2")
    with ThreadPoolExecutor() as pool:
        fitting = pool.submit(serving.master, f"{FIT} --timeout 90")
        wait_until(lambda: pilots() > before or fitting.done())
        assert not fitting.done(), fitting.result()
        serving.shell("docker compose restart --no-deps --timeout 0 worker2")
        found = json.loads(fitting.result().stdout)
    assert (found["rows"], found["rounds"], found["warnings"]) == (327_346, 2, [])
    assert found["tests"][1]["statistic"] == ORIGIN
    assert found["communication"][0]["retries"] >= 1


def test_a_fit_with_a_worker_stopped_fails_and_names_it(serving):
    serving.shell("docker compose stop worker3")
    done = serving.master(FIT, expect=1)
    assert "Error: Worker worker3:50051 gave no answer" in done.stderr and not done.stdout


def test_ones_own_shards_and_formula_replace_the_demos(serving, tmp_path):
    """One is a folder of Parquet, and one a CSV file. The workers had the flights until now."""
    east, west = split(r_cases.rows().rename_columns({"event": "claimed"}), 2)
    write(east, tmp_path / "east" / "part.parquet")
    west.to_pandas().to_csv(tmp_path / "west.csv", index=False)
    for path in tmp_path.rglob("*"):
        path.chmod(0o755)
    serving.shell(OWN, folder=tmp_path)
    found = pilotglm.load(tmp_path / "model.json")
    wanted = pilotglm.fit(found.formula, family="binomial", data=[east, west])
    assert (found.rows, len(found.to_dict()["shards"])) == (wanted.rows, 2)
    assert field(found, "estimate") == pytest.approx(field(wanted, "estimate"))


def test_the_nightly_guide_runs_in_the_containers(cluster, tmp_path):
    blocks = blocks_of(ROOT / "docs/guides/refit-every-night.md")
    nightly, *steps = (x.text for x in blocks if x.language == "sh" and "&\n" not in x.text)
    script = "".join([f"CLONE={shlex.quote(str(ROOT))}\n", *steps, nightly])
    done = cluster.shell(f"trap 'docker compose down' EXIT\n{script}", folder=tmp_path)
    assert '"code": "rejected"' in done.stdout and "Changes since the earlier fit" in done.stdout
    assert pilotglm.load(tmp_path / "late.json").rows == 327_346
    assert len(list((tmp_path / "predictions" / "late").iterdir())) == 4
    assert '"caller": "nightly"' in (tmp_path / "audit.jsonl").read_text()
