"""Records some two thousand fits in a file; or, if the file exists, says how today's differ."""

import argparse
import json
import multiprocessing
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.changes.cases import Case, cases, changed
from benchmarks.changes.differences import differences
from benchmarks.changes.recording import Snapshot, recorded, snapshot

_ON_ALL_ROWS = {"pilot_fraction": 1, "pilot_size": None, "max_rounds": 50}
_ON_ALL_ROWS_BY = {"sampling": "guarded", "method": "corrected", "transport": None}


def _exact(case: Case, name: str) -> Snapshot:
    problem = changed(case.problem(), case.ways[name.removeprefix(f"{case.name}; ")])
    return snapshot(changed(problem, _ON_ALL_ROWS | _ON_ALL_ROWS_BY))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.changes", description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="", help="a pattern for the fits' names")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options, kinds = parser.parse_args(), Counter[str]()
    old = json.loads(options.file.read_text()) if options.file.exists() else {}
    new: dict[str, Snapshot] = {}
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(partial(recorded, pattern=options.only), cases())
        for case, found in zip(cases(), results, strict=True):
            new |= found
            for name in (name for name in found if name in old):
                for line in differences(old[name], found[name], partial(_exact, case, name)):
                    kinds[line.partition(":")[0]] += 1
                    print(f"{name}: {line}", flush=True)
    if not old:
        options.file.write_text(json.dumps(new))
    before, after = (sum(x[name]["seconds"] for name in new if name in x) for x in (old, new))
    print(f"{len(new):,} fits took {after:.0f} s, against {before:.0f} s. Changes: {dict(kinds)}")


if __name__ == "__main__":
    main()
