"""Large-sample errors from the information matrices alone, to check Tables 1 and 2 against."""

import numpy as np
from scipy.special import expit

from benchmarks.document import table
from benchmarks.paper.simulations import FAMILIES, SLOPES

_POPULATION, _ROWS = 1_000_000, 100_000
_PRINTED = {"binomial": "0.011, 0.015, 0.052, 0.133", "poisson": "0.011, 0.016, 0.039, 0.073"}


def large_sample_errors() -> str:
    """The one-shot ARMSE on K sorted shards; with one shard it is the global estimator's."""
    rng, lines = np.random.default_rng(0), []
    for family in FAMILIES:
        draw = rng.standard_normal if family == "binomial" else rng.random
        x = draw((_POPULATION, 3))
        x = x[np.argsort(x.sum(axis=1))]
        eta = x @ SLOPES[family]
        weights = expit(eta) * expit(-eta) if family == "binomial" else np.exp(eta)
        scaled = np.column_stack([np.ones(len(x)), x]) * np.sqrt(weights * _ROWS / len(x))[:, None]
        errors = [
            np.sqrt(sum(np.linalg.inv(part.T @ part) for part in np.split(scaled, k)).diagonal())
            / k
            for k in (1, 2, 5, 10)
        ]
        averages = (", ".join(f"{each[first:].mean():.4f}" for each in errors) for first in (1, 0))
        lines.append([family, *averages, _PRINTED[family]])
    return table(
        [
            "N = 100,000; K = 1, 2, 5, 10",
            "Theory, three slopes",
            "Theory, with the intercept",
            "Printed",
        ],
        lines,
    )
