"""`pilotglm demo`."""

import shlex
import tempfile
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from pilotglm.cli import flags
from pilotglm.cli.fit import fit
from pilotglm.cli.terminal import say
from pilotglm.nightly import Nightly
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm_worker.reading.text.options import TextOptions

FORMULA = "I(arr_delay > 15) ~ hour + log(distance) + origin"
TEST = "origin"


def demo(
    write_shards: Annotated[
        Path | None,
        Option(metavar="DIR", help="Fit nothing, and write the flights to DIR/q1 to DIR/q4."),
    ] = None,
    as_json: flags.AsJson = False,
    save: flags.Save = None,
) -> None:
    """Fit the 2013 New York flights on four worker processes."""
    from pilotglm.demo.flights import write_quarters
    from pilotglm.demo.processes import running_workers

    if write_shards is not None:
        say("Wrote", ", ".join(map(str, write_quarters(write_shards))))
        return
    with tempfile.TemporaryDirectory(prefix="pilotglm-demo-") as folder:
        say("Data", "the 2013 flights from New York, a file a month, three months a worker")
        with running_workers([[shard] for shard in write_quarters(Path(folder))]) as workers:
            addresses = ",".join(each.address for each in workers)
            arguments = [FORMULA, "--family", "binomial", "--test", TEST, "--workers", addresses]
            say("Running", f"pilotglm fit {shlex.join(arguments)}")
            options, source = FitOptions("binomial", tests=(TEST,)), DataSource(workers=addresses)
            rest: Any = {"reading": TextOptions(), "security": Security(), "nightly": Nightly()}
            fit(FORMULA, options=options, source=source, as_json=as_json, save=save, **rest)
