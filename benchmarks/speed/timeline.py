"""Where one fit's time goes. Run as a script, it prints the seconds of each stage.

Round 1's stages take turns on every thread, so each gets its share of the threads' processor time.
"""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import pilotglm.api
from benchmarks.speed.contenders import WORKLOADS, touch_memory
from pilotglm.transports.local import LocalWorkers
from pilotglm_worker.answers import census, pilot
from pilotglm_worker.scanning import batches, file_tally

_CENSUS = (pilot, "frame_of"), (census.Strata, "census"), (file_tally.FileTally, "add")
_marks: list[tuple[float, float]] = []  # the clock and the processor time, around each round
_spent = defaultdict[str, list[float]](list)


def _counted(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def counted(*arguments: Any, **options: Any) -> Any:
        began = time.thread_time()
        try:
            return function(*arguments, **options)
        finally:
            _spent[stage].append(time.thread_time() - began)

    return counted


def _marked(round_: Callable[..., Iterator[Any]]) -> Callable[..., Iterator[Any]]:
    def marked(*arguments: Any) -> Iterator[Any]:
        _marks.append((time.perf_counter(), time.process_time()))
        replies = list(round_(*arguments))
        _marks.append((time.perf_counter(), time.process_time()))
        return iter(replies)

    return marked


def main(name: str, *files: str) -> None:
    (workload,) = [each for each in WORKLOADS if each.name == name]
    for owner, method in _CENSUS:
        setattr(owner, method, _counted("census", getattr(owner, method)))
    for owner, method in ((pilot.Sampler, "absorb"), (pilot.Sampler, "finish")):
        setattr(owner, method, _counted("sampling", getattr(owner, method)))
    sample = _counted("sampling", pilot.Sampler.sample)
    reading = _counted("reading", next)

    def sampled(sampler: pilot.Sampler, run: list[batches.Batch]) -> Any:
        source = iter(run)
        return sample(sampler, iter(lambda: reading(source, None), None))

    for owner, method, own in (
        (pilot.Sampler, "sample", sampled),
        (LocalWorkers, "_round", _marked(LocalWorkers._round)),
    ):
        setattr(owner, method, own)
    touch_memory(seconds=2.2)
    began = time.perf_counter()
    pilotglm.api.fit(workload.formula, data=list(files), **workload.family)
    ended = time.perf_counter()

    (start, before), (end, after), (second, _), (last, _) = _marks
    counting = sum(_spent["census"])
    drawing = sum(_spent["sampling"]) - sum(_spent["reading"]) - counting
    shares = [after - before - counting - drawing, counting, drawing]
    first = [(end - start) * each / (after - before) for each in shares]
    print(json.dumps([*first, start - began + second - end, last - second, ended - last]))


if __name__ == "__main__":
    main(*sys.argv[1:])
