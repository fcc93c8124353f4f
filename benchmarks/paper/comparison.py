"""Our Tables 1 to 4 beside the printed ones, whose figures are in printed.csv."""

import csv
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.document import table
from benchmarks.paper.replicate import Results
from benchmarks.paper.simulations import LAYOUTS, PERCENTS, Cell, Floats

PRINTED_REPLICATIONS = 500
BEYOND_CHANCE = 3.0  # standard errors of the difference
_METHODS = ("global", "one-shot", "csl", "pilot", "one-step", "corrected")
_USES_PILOT = _METHODS[3:]


class Key(NamedTuple):
    measure: str  # armse, size or power
    family: str
    rows: int
    cell: Cell


class Figure(NamedTuple):
    ours: float
    error: float
    printed: float | None
    z: float

    def __str__(self) -> str:
        text = (
            f"{self.ours:.4f} ± {self.error:.4f}"
            if self.ours < 0.1
            else f"{self.ours:.3f} ± {self.error:.3f}"
        )
        text += "" if self.printed is None else f" ({self.printed:.3f})"
        return f"**{text}**" if abs(self.z) > BEYOND_CHANCE else text


def armse(errors: Floats) -> tuple[float, float]:
    """The mean over slopes of the root mean squared error, and its delta-method standard error."""
    roots = np.sqrt(np.mean(errors**2, axis=0))
    influence = np.mean(errors**2 / (2 * roots), axis=1)
    return float(roots.mean()), float(influence.std(ddof=1) / math.sqrt(len(errors)))


def figures(runs: dict[tuple[str, str, int], Results]) -> dict[Key, Figure]:
    with (Path(__file__).parent / "printed.csv").open() as file:
        printed = {
            Key(
                r["measure"],
                r["family"],
                int(r["rows"]),
                Cell(r["layout"], int(r["shards"]), int(r["percent"]), r["method"]),
            ): float(r["value"])
            for r in csv.DictReader(file)
        }
    found = {}
    for run, results in runs.items():
        for cell, values in results.items():
            key, count = Key(*run, cell), len(values)
            theirs = printed.get(key)
            if key.measure == "armse":
                ours, error = armse(values)
                spread = error
            else:
                ours = float(np.mean(values < 0.05))
                both = ours if theirs is None else (ours + theirs) / 2
                error, spread = (math.sqrt(p * (1 - p) / count) for p in (ours, both))
            # The printed figure has its own Monte Carlo error, and was rounded to 0.001.
            variance = spread**2 * (1 + count / PRINTED_REPLICATIONS) + 0.001**2 / 12
            found[key] = Figure(
                ours, error, theirs, 0 if theirs is None else (ours - theirs) / math.sqrt(variance)
            )
    return found


def tables(found: dict[Key, Figure], family: str, measures: tuple[str, ...]) -> str:
    sections = []
    for measure, layout in ((m, each) for m in measures for each in LAYOUTS):
        own = {
            (k.rows, k.cell): v
            for k, v in found.items()
            if (k.measure, k.family, k.cell.layout) == (measure, family, layout)
        }
        methods = [method for method in _METHODS if any(cell.method == method for _, cell in own)]
        lines = []
        for rows, shards in sorted({(rows, cell.shards) for rows, cell in own}):
            for percent in PERCENTS:
                cells = [
                    own[rows, Cell(layout, shards, percent * (method in _USES_PILOT), method)]
                    if method in _USES_PILOT or percent == PERCENTS[0]
                    else ""
                    for method in methods
                ]
                lines.append([f"{rows:,}", shards, f"{percent}%", *cells])
        title = f"### {'ARMSE' if measure == 'armse' else measure.capitalize()}, {layout} shards"
        sections.append(f"{title}\n\n{table(['N', 'K', 'Pilot', *methods], lines)}")
    return "\n\n".join(sections)


def summary(found: dict[Key, Figure]) -> str:
    def against_global(measure: str, method: str) -> list[tuple[float, float]]:
        return [
            (
                figure.ours,
                found[key._replace(cell=key.cell._replace(percent=0, method="global"))].ours,
            )
            for key, figure in found.items()
            if (key.measure, key.cell.method) == (measure, method)
        ]

    lines = []
    for method in ("one-step", "corrected"):
        ratios = [ours / exact for ours, exact in against_global("armse", method)]
        gaps = [max(abs(a - b) for a, b in against_global(m, method)) for m in ("size", "power")]
        lines.append(
            [method, f"{min(ratios):.3f} to {max(ratios):.3f}", *(f"{gap:.3f}" for gap in gaps)]
        )
    header = ["Against global, over all cells", "Ratio of ARMSE", "Largest gap in size", "In power"]
    compared = [figure for figure in found.values() if figure.printed is not None]
    apart = [
        [
            key.measure,
            key.family,
            key.cell.layout,
            f"{key.rows:,}",
            key.cell.shards,
            key.cell.method,
            f"{key.cell.percent:g}%" if key.cell.percent else "",
            str(figure).strip("*"),
            f"{figure.z:.1f}",
        ]
        for key, figure in found.items()
        if abs(figure.z) > BEYOND_CHANCE
    ]
    return (
        f"{table(header, lines)}\n\n"
        f"Of {len(compared)} printed cells, {len(apart)} differ from ours by "
        f"more than {BEYOND_CHANCE:g} standard errors of the difference:\n\n"
        + table(
            ["Measure", "Family", "Shards", "N", "K", "Method", "Pilot", "Ours (printed)", "z"],
            apart,
        )
    )
