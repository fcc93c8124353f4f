"""Quick, seeded versions of the benchmarks that are about statistics."""

import numpy as np
import pytest

from benchmarks.honesty import trials
from benchmarks.paper.simulations import FAMILIES, Cell, estimation_errors, p_values


def test_a_bad_pilot_never_lands_far_away_without_a_warning():
    found = trials(bad=True, count=40)
    assert sum(trial.distance > 1 for trial in found) >= 10
    assert [trial for trial in found if trial.distance > 1 and not trial.warned] == []


def test_default_pilots_land_close_and_raise_no_warning():
    assert [
        trial for trial in trials(bad=False, count=10) if trial.warned or trial.distance > 0.2
    ] == []


@pytest.fixture(scope="module", params=FAMILIES)
def armse(request):
    runs = [estimation_errors(request.param, 10_000, seed, [5]) for seed in range(25)]
    errors = {cell: np.array([run[cell] for run in runs]) for cell in runs[0]}
    ratios = {cell: np.sqrt(np.mean(each**2, axis=0)).mean() for cell, each in errors.items()}
    exact = ratios[Cell("random", 5, 0, "global")]
    return lambda layout, method, percent=0: ratios[Cell(layout, 5, percent, method)] / exact


def test_on_random_shards_one_shot_and_csl_are_as_good_as_the_global_estimator(armse):
    assert armse("random", "one-shot") == pytest.approx(1, abs=0.1)
    assert armse("random", "csl") == pytest.approx(1, abs=0.1)


def test_on_sorted_shards_one_shot_fails(armse):
    assert armse("sorted", "one-shot") > 2


@pytest.mark.parametrize("layout", ["random", "sorted"])
def test_the_pilot_alone_loses_the_root_of_its_share(armse, layout):
    assert 1 < armse(layout, "pilot", 20) < armse(layout, "pilot", 5)
    assert armse(layout, "pilot", 5) == pytest.approx(20**0.5, rel=0.35)


@pytest.mark.parametrize("layout", ["random", "sorted"])
def test_one_step_is_efficient_given_a_large_pilot_however_shards_were_split(armse, layout):
    assert armse(layout, "one-step", 20) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("layout", ["random", "sorted"])
@pytest.mark.parametrize("percent", [5, 10, 20])
def test_the_corrected_estimator_is_within_three_percent_of_the_global(armse, layout, percent):
    assert armse(layout, "corrected", percent) == pytest.approx(1, abs=0.03)


def test_two_round_tests_keep_the_global_tests_power_and_the_others_lose_it():
    runs = [p_values("poisson", 20_000, "power", seed) for seed in range(20)]
    rejected = {cell: sum(run[cell][0] < 0.05 for run in runs) for cell in runs[0]}
    exact = rejected[Cell("sorted", 5, 0, "global")]
    assert exact >= 11
    assert abs(rejected[Cell("sorted", 5, 5, "one-step")] - exact) <= 1
    assert abs(rejected[Cell("sorted", 5, 5, "corrected")] - exact) <= 1
    assert rejected[Cell("sorted", 5, 5, "pilot")] <= 6
    assert rejected[Cell("sorted", 5, 0, "one-shot")] <= 5
