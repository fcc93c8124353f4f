"""Past the paper: error and coverage against the pilot's size."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.comparison import armse
from benchmarks.paper.replicate import Results
from benchmarks.paper.simulations import Cell

_COLOURS = {"pilot": "#8a929c", "one-step": "#c8631b", "corrected": "#1f6fb2"}


def draw(results: Results, percents: Sequence[float], path: Path) -> None:
    figure = Figure((11, 3.6), layout="constrained")
    error, distance, coverage = figure.subplots(1, 3)
    for method, colour in _COLOURS.items():
        runs = np.array([results[Cell("sorted", 5, percent, method)] for percent in percents])
        for axes, row in ((error, 0), (distance, 1)):
            values = np.transpose([armse(run[:, row]) for run in runs])
            axes.errorbar(percents, *values, color=colour, marker="o", markersize=4, label=method)
        covered = runs[:, :, 2].mean(axis=2)
        spread = covered.std(axis=1) / math.sqrt(covered.shape[1])
        coverage.errorbar(
            percents, covered.mean(axis=1), spread, color=colour, marker="o", markersize=4
        )
    exact = results[Cell("sorted", 5, 0, "global")]
    error.axhline(armse(exact[:, 0])[0], color="black", linewidth=1, linestyle=":", label="global")
    coverage.axhline(exact[:, 2].mean(), color="black", linewidth=1, linestyle=":")
    error.set(title="Error (ARMSE)", yscale="log")
    distance.set(title="Distance from the MLE (RMS, in SE)", yscale="log")
    coverage.set(title="Coverage of 95% intervals", ylim=(0, 1))
    for axes in (error, distance, coverage):
        axes.set(xscale="log", xlabel="Pilot, % of the rows")
        axes.set_xticks(percents, [f"{percent:g}" for percent in percents])
        axes.spines[["top", "right"]].set_visible(False)
    error.legend(frameon=False)
    figure.savefig(path, dpi=100)
