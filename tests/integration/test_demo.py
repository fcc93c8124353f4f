import itertools
import json
import re
import signal
import subprocess
import sys

import psutil
import pytest
import yaml

from pilotglm.demo.processes import running_workers
from tests.commands import COMMAND, ROOT, free_address, run, spawn, wait_until


@pytest.fixture(scope="module")
def demo():
    return json.loads(spawn("demo", "--json").stdout)


@pytest.mark.slow
def test_the_demo_fits_the_real_flights_on_four_workers(demo):
    assert (demo["rows"], demo["rows_dropped"], demo["rounds"]) == (327_346, 9_430, 2)
    assert [shard["name"][:10] for shard in demo["shards"]] == ["127.0.0.1:"] * 4
    # R: drop1(glm(I(arr_delay > 15) ~ hour + log(distance) + origin, binomial, flights))
    assert demo["tests"][1]["statistic"] == pytest.approx(589.102, abs=0.1)


@pytest.mark.sweep
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_demos_workers_and_removes_its_files(number, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen([*COMMAND, "demo"], stderr=subprocess.PIPE, text=True) as demo:
        parent = psutil.Process(demo.pid)
        children = wait_until(lambda: len(found := parent.children()) == 4 and found)
        demo.send_signal(number)
        assert "Traceback" not in demo.communicate(timeout=60)[1]
    assert demo.returncode == 128 + number
    assert not any(child.is_running() for child in children)
    assert list(tmp_path.iterdir()) == []


def test_a_signal_while_a_worker_is_being_started_leaves_none_behind(shards, monkeypatch):
    started = []

    def interrupted(*arguments, start=subprocess.Popen, **options):
        started.append(start(*arguments, **options))
        signal.raise_signal(signal.SIGINT)
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), running_workers([[shards[0]]]):
            pass
        assert [each.poll() for each in started] == [-signal.SIGKILL]
    finally:
        signal.signal(signal.SIGINT, previous)
        started[0].kill()


@pytest.mark.slow
def test_the_workers_end_even_if_the_demo_is_killed(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen([*COMMAND, "demo"], stderr=subprocess.DEVNULL) as demo:
        parent = psutil.Process(demo.pid)
        children = wait_until(lambda: len(found := parent.children()) == 4 and found)
        demo.kill()

    def has_ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    try:
        assert wait_until(lambda: all(map(has_ended, children)), 20)
    finally:
        for child in itertools.filterfalse(has_ended, children):
            child.kill()


@pytest.mark.sweep
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_arrives_within_a_finaliser_is_not_lost(number):
    script = f"""
import signal, time
from pilotglm.cli import main
from pilotglm.demo import flights

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it

class Finalised:
    def __del__(self):
        signal.raise_signal({number})

def slowly(folder):
    Finalised()
    for _ in range(500):
        time.sleep(0.01)
    return []

flights.write_quarters = slowly
main.main()
"""
    command = [sys.executable, "-c", script, "demo", "--write-shards", "unused"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.strip()) == (128 + number, "")


@pytest.mark.slow
def test_each_compose_service_runs_its_own_command(demo, tmp_path, start):
    """As local processes, with each volume a folder and each address on loopback."""
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    services = compose["services"]
    names = [name for name, service in services.items() if service["command"][0] == "worker"]
    addresses = {name: free_address() for name in names}

    def mapped(arguments, name=None):
        def address(found):
            return addresses.get(found[1]) or addresses[name]

        arguments = (x.replace("/shard", f"/data/q{name[-1]}") if name else x for x in arguments)
        return [
            re.sub(r"([\w.]+):50051", address, each.replace("/data", str(tmp_path)))
            for each in arguments
        ]

    run(*mapped(services["shards"]["command"]))
    for k, name in enumerate(names, 1):
        assert services[name]["volumes"] == [f"${{SHARD{k}:-q{k}}}:/shard:ro"]
        assert f"q{k}:/data/q{k}" in services["shards"]["volumes"]
        assert services[name]["command"][:3] == ["worker", "--data", "/shard"]
        assert services["master"]["depends_on"][name] == {"condition": "service_healthy"}
    assert [name for name, service in services.items() if "build" in service] == ["shards"]
    assert len({service["image"] for service in services.values()}) == 1
    start(*(mapped(services[name]["command"][2:], name) for name in names))
    for name in names:
        assert "serving" in run(*mapped(services[name]["healthcheck"]["test"][2:], name)).stdout
    result = json.loads(run(*mapped(services["master"]["command"]), "--json").stdout)
    assert result["coefficients"] == demo["coefficients"]
    assert compose["networks"]["cluster"]["internal"] and "volumes" not in services["master"]
    assert not any("ports" in service for service in services.values())
    assert re.search(r"^USER [1-9]", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
