"""Fits that must not be called exact, or close, when they are not."""

import numpy as np
import pandas as pd
import pytest

import pilotglm
from benchmarks.honesty import choices
from benchmarks.honesty.analyses import hard_analysis
from benchmarks.honesty.tables import hard_problem
from benchmarks.honesty.trials import fitted, on_all_rows
from tests.data import codes


def with_noise(trouble, model):
    problem = choices.with_noise(hard_problem(trouble, model, seed=50), 50)
    return problem._replace(options={**problem.options, "tests": [], "anova": False})


@pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")
def test_one_of_two_maxima_is_not_called_exact():
    x = np.linspace(-1, 1, 1_000)
    y = np.random.default_rng(0).gamma(4, np.exp(x) / 4)
    options = {"family": "gaussian", "link": "log", "max_rounds": 25}
    ordinary = pilotglm.fit("y ~ x", data=pd.DataFrame({"x": x, "y": y}), **options)
    assert ordinary.exact and not ordinary.warnings

    y[0] = 400
    found = pilotglm.fit("y ~ x", data=pd.DataFrame({"x": x, "y": y}), **options)
    through_the_outlier = np.square(y - 400 * np.exp(-3_000 * (x + 1))).sum()
    assert through_the_outlier < found.deviance / 10
    assert "local-maximum" in codes(found) and not found.exact
    assert "exact MLE" not in found.summary()


@pytest.mark.slow
def test_a_penalised_fit_on_a_bound_is_close_or_warned():
    problem = with_noise("rare cells", "poisson, identity")
    plain = on_all_rows(problem)
    for penalty, ratio in ((0.015, 1), (0.001, 0.5), (0.15, 0)):
        own = problem._replace(options={**problem.options, "penalty": penalty, "l1_ratio": ratio})
        assert not choices._trial(own, on_all_rows(own), plain, seed=50).silent_misses


@pytest.mark.slow
def test_a_path_goes_on_past_a_search_that_sticks_at_a_bound():
    problem = with_noise("steep", "inverse-gaussian")
    found = fitted(problem, penalty="bic", pilot_fraction=1)
    assert found.exact and (np.diff([each.deviance for each in found.path]) < 1e-3).all()
    assert found.path[-1].deviance == pytest.approx(on_all_rows(problem).deviance, abs=0.01)


@pytest.mark.slow
def test_rounding_does_not_make_a_concave_likelihood_seem_to_have_other_maxima():
    found = fitted(hard_analysis("heavy-tailed columns", "large counts", seed=0), max_rounds=25)
    assert found.exact and not found.warnings
