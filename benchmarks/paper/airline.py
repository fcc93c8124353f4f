"""The paper's airline analysis, on a folder of the ASA Data Expo 2009 CSV files.

Three years go to each of seven worker processes.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
from matplotlib.figure import Figure

import pilotglm
from benchmarks.document import DOCS, publish, table
from pilotglm.demo.processes import running_workers
from pilotglm.display.formatting import stars

_YEARS = range(1987, 2008)
_RESPONSE = "I(ArrDelay > 0)"
_TERMS = "I(DepTime / 100) + I(CRSArrTime / 100) + ActualElapsedTime + I(Distance / 100)"
_PILOT_FRACTION, _LEAST_PILOT = 0.001, 2_000  # 0.1% of a small sample would be a few dozen rows
_PRINTED = {  # Table 6: five coefficients and the log-likelihood
    "global": ["-3.440", "0.096", "-0.028", "0.058", "-0.683", "-19,083,793.2"],
    "one-shot": ["-2.982", "0.066", "-0.018", "0.066", "-0.782", "-19,703,781.7"],
    "one-step": ["-2.813", "0.069", "-0.019", "0.059", "-0.699", "-19,451,071.1"],
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper.airline", description=__doc__)
    parser.add_argument("folder", help="or one file with the same columns")
    parser.add_argument("--chart", type=Path, default=Path("airline.png"))
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pilotglm.PilotGLMWarning)  # the table shows them
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "pilotglm",
            "shard",
            options.folder,
            "--by",
            "Year",
            "--out",
            out,
        ]
        subprocess.run(command, check=True, stdout=sys.stderr)
        files = [file for year in _YEARS for file in Path(out).glob(f"shard-*-{year}.parquet")]
        rows = sum(pq.read_metadata(file).num_rows for file in files)
        with running_workers([files[i : i + 3] for i in range(0, len(files), 3)]) as running:
            where = {"workers": [each.address for each in running]}
            publish("paper-tables.md", "airline", _table_6(where, rows), options.write)
            _figure_1(where, DOCS / "images" / "airline.png" if options.write else options.chart)


def _table_6(where: dict[str, Any], rows: int) -> str:
    fraction = min(max(_PILOT_FRACTION, _LEAST_PILOT / rows), 1)
    options = {
        "family": "binomial",
        "sampling": "simple",
        "pilot_fraction": fraction,
        "anova": True,
    }
    formula, columns = f"{_RESPONSE} ~ {_TERMS}", []
    for method in (*_PRINTED, "corrected"):
        fit = pilotglm.fit(formula, method=method, **options, **where)
        p_values = [fit.p_values["Intercept"], *(test.p_value for test in fit.tests[1:])]
        cells = [
            f"{value:.3f}" + stars(p).replace("*", r"\*").replace(".", "")
            for value, p in zip(fit.coefficients.values(), p_values, strict=True)
        ]
        cells.append(f"{fit.log_likelihood:,.1f}")
        cells = [
            f"{cell} ({_PRINTED[method][i]})" if method in _PRINTED else cell
            for i, cell in enumerate(cells)
        ]
        columns.append(
            [
                *cells,
                fit.rounds,
                f"{fit.mle_distance:.2g}",
                ", ".join(each.code for each in fit.warnings),
            ]
        )
    names = [*fit.coefficients, "Log-likelihood", "Rounds", "`mle_distance`", "Warnings"]
    sample = "" if rows > 10**8 else " **This is a sample** of the paper's 120 million rows."
    about = f"{fit.rows:,} complete rows, with a simple pilot of {fit.pilot_rows:,}.{sample}"
    return f"{about}\n\n{table(['', *_PRINTED, 'corrected'], zip(names, *columns, strict=True))}"


def _figure_1(where: dict[str, Any], path: Path) -> None:
    """A Gaussian fit on the years alone gives each year's mean."""
    figure = Figure((9, 2.8), layout="constrained")
    titles = {
        _RESPONSE: "Share of flights delayed",
        "ActualElapsedTime": "Mean elapsed time (minutes)",
    }
    for axes, (response, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        means = pilotglm.fit(f"{response} ~ 0 + C(Year)", family="gaussian", **where).coefficients
        axes.plot(
            [int(name[-5:-1]) for name in means],
            list(means.values()),
            "o-",
            color="#1f6fb2",
            markersize=4,
        )
        axes.set(title=title, xticks=_YEARS[::4])
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
