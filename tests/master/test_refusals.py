"""Features that cannot go together: one table in the code, and the same one in the manual."""

from pathlib import Path

import pytest

import pilotglm
from pilotglm import refusals

ASKING = {
    "--penalty": {"penalty": 0.1},
    "--select": {"select": "aic"},
    "--test": {"tests": "x"},
    "--anova": {"anova": True},
    "--cluster": {"cluster": "g"},
    "--frequencies": {"frequencies": "n"},
    "--pilot-size": {"pilot_size": 10},
    "--pilot-fraction": {"pilot_fraction": 0.1},
    "--exchange": {"data": None, "exchange": "nowhere", "sites": "a"},
    "--cov jackknife": {"cov": "jackknife", "cluster": "g"},
    refusals.ESTIMATED_THETA: {"family": "negative-binomial"},
    refusals.SEVERAL_PREDICTORS: {"family": "multinomial"},
    "--cv": {"cv": 5},
    "--constrain": {"constrain": "x >= 0"},
    refusals.MORE_ROUNDS: {"max_rounds": 3},
    refusals.SPARK: {"data": type("DataFrame", (), {"__module__": "pyspark.sql"})()},
}
# These show only once a formula or the data has been read, and are tested with their features.
LATER = {
    refusals.LARGE,
    refusals.TERM_FROM_DATA,
    refusals.CONTRASTS,
    refusals.SUMMARY,
    refusals.SMOOTH,
    refusals.ABSORBED,
    refusals.RANDOM,
}
PAIRS = [
    (one, other, reason)
    for own, others, reason in refusals.REFUSALS
    for one in own
    for other in others
    if not {one, other} & LATER and (one, other) != ("--sampling simple", "--sampling none")
]


def keywords(feature):
    flag, _, value = feature.partition(" ")
    return ASKING.get(feature) or {flag.removeprefix("--"): value}


@pytest.mark.parametrize(("one", "other", "reason"), PAIRS)
def test_each_pair_is_refused_with_its_reason_before_any_data_is_read(one, other, reason):
    options = {"family": "poisson", "data": "nowhere", **keywords(one), **keywords(other)}
    with pytest.raises(pilotglm.UsageError) as refused:
        pilotglm.fit("y ~ x", **options)
    assert str(refused.value).endswith(f" cannot go with {other}. {reason}")


def test_the_manual_has_the_same_table():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "models.md").read_text()
    section = page.partition("## What cannot go together")[2].partition("\n## ")[0]
    rows = [line.replace("`", "") for line in section.splitlines() if line.startswith("|")][2:]
    assert rows == [f"| {', '.join(a)} | {', '.join(b)} | {x} |" for a, b, x in refusals.REFUSALS]
