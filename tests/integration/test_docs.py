"""The README's examples and the deployment page's commands, run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.commands import ROOT, blocks, free_address

pytestmark = pytest.mark.slow


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=folder,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readme")
    shell(next(x for x in blocks("README.md", "sh") if "--write-shards" in x), folder)
    return folder


def test_the_readmes_commands_write_their_files(folder):
    assert (folder / "q4.csv").read_text().startswith('"flight","prediction"\n')
    assert "carrier[T.AA]" in (folder / "report.html").read_text()


def test_the_readmes_python_runs(folder):
    (folder / "example.py").write_text(blocks("README.md", "python")[0])
    assert re.search(r"\n0\.8\d+ \[152\.\d+\]\n$", shell("python example.py", folder))


def test_the_readmes_output_is_the_demos(folder):
    shown = set(blocks("README.md", "text")[0].splitlines())
    assert all(
        line.startswith(("Cost:", "..."))
        for line in shown - set(shell("pilotglm demo", folder).splitlines())
    )


@pytest.mark.skipif(not shutil.which("openssl"), reason="no openssl")
def test_the_deployment_pages_certificates_secure_a_fit(folder):
    *_, certificates, commands = blocks("docs/deployment.md", "sh")
    commands = commands.replace("50051", free_address().split(":")[1])
    assert "dep_delay" in shell(f"{certificates}\ntrap 'kill $!' EXIT\n{commands}", folder)


def test_three_folders_fit_the_flights_as_the_owners_page_says(tmp_path):
    shown = shell(blocks("docs/data-owners.md", "sh")[-1], tmp_path)
    assert "Rows:    244,737 in 3 shards" in shown and "Cost:              2 rounds" in shown
    example = blocks("docs/data-owners.md", "text")[0].splitlines()
    assert set(example[2:-1]) <= set(shown.splitlines())


@pytest.mark.parametrize("page", ["choosing.md", "worked-analysis.md"])
def test_a_pages_commands_print_what_it_shows(page, tmp_path):
    printed = shell("".join(blocks(f"docs/{page}", "sh")), tmp_path).splitlines()
    shown = "".join(blocks(f"docs/{page}", "text")).splitlines()
    assert len(shown) > 10 and set(shown) - set(printed) <= {"..."}


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
