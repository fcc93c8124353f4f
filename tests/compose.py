"""Compose, driving whichever container engine this machine has."""

import contextlib
import os
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

from tests.commands import ROOT, wait_until

NAME = f"pilotglm-check-{os.getpid()}"  # of the project and its image


class Cluster:
    """The compose file's services, under names that no other cluster has."""

    def __init__(self, engine, environment):
        self._engine = engine
        self.environment = {
            **os.environ,
            **environment,
            "COMPOSE_FILE": str(ROOT / "docker-compose.yml"),
            "COMPOSE_PROJECT_NAME": NAME,
            "PILOTGLM_IMAGE": NAME,
        }
        self._preamble = ""
        if not _works("docker", "compose", "version"):
            if not shutil.which("docker-compose"):
                pytest.fail("Install Compose v2, as `docker compose` or as `docker-compose`.")
            self._preamble = 'docker() { shift; docker-compose "$@"; }\n'

    def shell(self, script, expect=0, folder=ROOT):
        """Run commands as the docs give them."""
        done = subprocess.run(
            ["bash", "-ec", self._preamble + script],
            cwd=folder,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == expect, done.stdout[-2000:] + done.stderr[-2000:]
        return done

    def master(self, arguments, expect=0):
        """Run the master alone. Not with --rm, under which Podman 4.3 loses the exit code."""
        try:
            command = f"docker compose run --name {NAME}-fit --no-deps master {arguments}"
            return self.shell(command, expect)
        finally:
            _works(self._engine, "rm", "--force", f"{NAME}-fit")


@contextlib.contextmanager
def cluster(scratch):
    """Afterwards, its containers, volumes and image are removed."""
    with _engine(scratch) as (engine, environment):
        running = Cluster(engine, environment)
        try:
            yield running
        finally:
            running.shell("docker compose down --volumes --remove-orphans --timeout 1")
            _works(engine, "rmi", "--no-prune", NAME)


@contextlib.contextmanager
def _engine(scratch):
    """Yield Docker or else Podman, and the environment that leads Compose to it."""
    engine = os.environ.get("ENGINE") or next(
        (each for each in ("docker", "podman") if _works(each, "info")), None
    )
    if engine not in ("docker", "podman"):
        pytest.fail("Start Docker, or install Podman.")
    if engine == "docker":
        yield engine, {}
        return
    # Podman has no BuildKit for Compose to call, so it builds the image itself.
    bases = [f"--build-arg={x}" for x in ("BUILD_IMAGE", "RUN_IMAGE") if x in os.environ]
    subprocess.run(["podman", "build", f"--tag=docker.io/library/{NAME}", *bases, ROOT], check=True)
    socket, ended = scratch / "podman.sock", threading.Event()
    command = ["podman", "system", "service", "--time=0", f"unix://{socket}"]
    with (scratch / "podman.log").open("w") as log, subprocess.Popen(command, stderr=log) as api:
        try:
            wait_until(socket.exists)
            if not Path("/run/systemd/system").exists():
                threading.Thread(target=_run_health_checks, args=[ended], daemon=True).start()
            yield engine, {"DOCKER_HOST": f"unix://{socket}"}
        finally:
            ended.set()
            api.terminate()


def _run_health_checks(ended):
    """Podman leaves their timing to systemd."""
    listing = ["podman", "ps", "--quiet", f"--filter=name={NAME}-worker"]
    while not ended.wait(2):
        for container in subprocess.run(listing, capture_output=True, text=True).stdout.split():
            _works("podman", "healthcheck", "run", container)


def _works(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode
