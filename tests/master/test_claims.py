"""Quick, seeded versions of the benchmarks that are about statistics."""

import numpy as np
import pytest

from benchmarks.honesty.tables import FLIGHTS, flights_problem
from benchmarks.honesty.trials import on_all_rows, trial
from benchmarks.paper.simulations import FAMILIES, Cell, estimation_errors, p_values

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("number", range(len(FLIGHTS)))
def test_on_the_flights_a_bad_pilot_is_never_far_off_unwarned_and_the_default_is_right(number):
    truth = on_all_rows(problem := flights_problem(number))
    bad = [trial(problem, truth, sampling="simple", pilot_size=300, seed=k) for k in range(5)]
    assert any(each.worst > 1 for each in bad)
    assert [each for each in bad if each.silent_misses] == []
    default = trial(problem, truth)
    assert (default.warned, default.worst < 1) == (False, True)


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
