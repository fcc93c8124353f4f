"""Smooth terms and constraints on workers, and by exchange."""

import pytest

import pilotglm
from tests.commands import run
from tests.data import assert_evaluations_agree, distance, write_shards
from tests.r_smooths import CASES, FEW, ROWS, assert_as_in_r
from tests.sites import by_files

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return write_shards(ROWS, tmp_path_factory.mktemp("smooths"), 2)


@pytest.mark.parametrize("name", FEW)
def test_on_workers(name, paths, serve):
    served = serve(*([path] for path in paths))
    options = {**CASES[name]["options"], "pilot_size": 200, "max_rounds": 9}
    fit = pilotglm.fit(CASES[name]["formula"], workers=served, **options)
    assert_as_in_r(fit, name)
    found, wanted = (
        fit.evaluate(**x, effects=True) for x in ({"workers": served}, {"data": paths})
    )
    assert_evaluations_agree(found, wanted)


def test_by_exchange(paths, tmp_path):
    formula = "count ~ s(x, bs = 'ps', knots = c(0, 10))"
    formula += " + s(month, by = z, bs = 'cc', k = 4, knots = c(0, 12)) + g"
    options = {"family": "poisson", "constrain": "g increasing", "max_rounds": 9}
    fit = by_files(formula, tmp_path, dict(zip("ab", paths, strict=True)), **options)
    assert fit.exact and distance(fit, pilotglm.fit(formula, data=paths, **options)) < 1e-3


def test_at_the_command_line(paths):
    rules = ["--constrain", "g increasing", "--constrain=z >= 1"]
    done = run("fit", "y ~ s(x, k = 15) + g + z", "--family=gaussian", *rules, "--data", *paths)
    assert "Binding: g: b <= c; z >= 1" in done.stdout and "Smooth terms:" in done.stdout
