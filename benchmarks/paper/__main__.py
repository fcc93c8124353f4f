"""Tables 1 to 4 of the paper, and the sweep over pilot sizes. An interrupted run resumes."""

import argparse
import os
from functools import partial
from pathlib import Path

from benchmarks.document import DOCS, ROOT, publish
from benchmarks.paper import charts, comparison, theory
from benchmarks.paper.replicate import replicate
from benchmarks.paper.simulations import FAMILIES, estimation_errors, p_values, pilot_size_sweep

_SWEEP_ROWS, _SWEEP_PERCENTS = 1_000_000, (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--replications", type=int, default=comparison.PRINTED_REPLICATIONS)
    parser.add_argument("--sweep-replications", type=int, default=100)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument(
        "--out", type=Path, default=ROOT / "build" / "paper", help="keeps the replications"
    )
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()
    run = partial(
        replicate, count=options.replications, folder=options.out, processes=options.processes
    )

    runs = {}
    for family in FAMILIES:
        for rows in (10_000, 20_000, 100_000):
            runs["armse", family, rows] = run(estimation_errors, (family, rows))
        for rows in (10_000, 20_000, 50_000):
            for measure in ("size", "power"):
                runs[measure, family, rows] = run(p_values, (family, rows, measure))
    found = comparison.figures(runs)
    layouts = [
        (family, measures) for measures in (("armse",), ("size", "power")) for family in FAMILIES
    ]
    for number, (family, measures) in enumerate(layouts, 1):
        publish(
            "paper-tables.md",
            f"table {number}",
            comparison.tables(found, family, measures),
            options.write,
        )
    publish("paper-tables.md", "summary", comparison.summary(found), options.write)
    publish("paper-tables.md", "theory", theory.large_sample_errors(), options.write)

    sweep = run(pilot_size_sweep, (_SWEEP_ROWS, _SWEEP_PERCENTS), count=options.sweep_replications)
    charts.draw(
        sweep,
        _SWEEP_PERCENTS,
        (DOCS / "images" if options.write else options.out) / "pilot-size.png",
    )


if __name__ == "__main__":
    main()
