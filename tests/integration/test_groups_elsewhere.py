"""Absorbed factors and random effects on workers, and by exchange."""

import pyarrow as pa
import pytest

import pilotglm
from pilotglm_common import limits
from tests.data import assert_evaluations_agree, distance, write, write_shards
from tests.r_groups import CASES, FEW, NEW, ROWS, assert_as_in_r
from tests.sites import by_files

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")


@pytest.mark.parametrize("name", FEW)
def test_on_workers(name, serve, tmp_path):
    served = serve(*([path] for path in write_shards(ROWS, tmp_path, 2)))
    fit = pilotglm.fit(CASES[name]["formula"], workers=served, **CASES[name]["options"])
    assert_as_in_r(fit, name)
    write(pa.concat_tables([ROWS, pa.table(NEW)]), new := tmp_path / "new.parquet")
    assert_evaluations_agree(found := fit.evaluate(workers=serve([new])), fit.evaluate(new))
    assert found.rows == len(ROWS) + 6


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x + h | a + b^k", {"cluster": "small", "max_rounds": 25}),
        ("count ~ x + h + (1 | a)", {"pilot_size": 400}),
    ],
)
def test_levels_that_are_solved_for_apart(formula, options, serve, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "THIN_LEVELS", 2)
    paths = write_shards(ROWS, tmp_path, 2)
    found, wanted = (
        pilotglm.fit(formula, family="poisson", **where, **options)
        for where in ({"workers": serve(*([path] for path in paths))}, {"data": paths})
    )
    assert distance(found, wanted) < 1e-8
    assert found.std_errors == pytest.approx(wanted.std_errors)


@pytest.mark.parametrize("formula", ["y ~ x + (x | b)", "y ~ x | b + k", "y ~ 0 + x"])
def test_by_exchange(formula, tmp_path):
    paths = write_shards(ROWS, tmp_path, 2)
    fit = by_files(
        formula, tmp_path / "study", dict(zip("ab", paths, strict=True)), family="gaussian"
    )
    assert fit.exact and distance(fit, pilotglm.fit(formula, family="gaussian", data=paths)) < 1e-4
