"""The order that several stored lists of categories imply together. Each may lack some."""

import graphlib
import heapq
import itertools
from collections import defaultdict
from collections.abc import Sequence

from pilotglm_common.model.factors import Level

Orders = Sequence[Sequence[Level]]


def conflict(orders: Orders) -> list[Level]:
    """Levels that each come before the next, the last being the first again; [] if none do."""
    try:
        _sorter(orders).prepare()
    except graphlib.CycleError as error:
        return list(error.args[1])
    return []


def conflict_message(name: str, cycle: Sequence[Level]) -> str:
    return (
        f"The stored orders of {name!r} conflict between shards, files or row groups "
        f"({' < '.join(map(repr, cycle))}). Store one order everywhere."
    )


def ascends(order: Sequence[Level]) -> bool:
    """Whether it is the order that they have as numbers."""
    return not isinstance(order[0], str) and list(order) == sorted(order)


def merged(orders: Orders) -> list[Level]:
    """Of orders with no conflict. Levels that they leave open are sorted."""
    sorter, result = _sorter(orders), []
    ready: list[Level] = []
    sorter.prepare()
    while sorter.is_active():
        for level in sorter.get_ready():
            heapq.heappush(ready, level)
        result.append(heapq.heappop(ready))
        sorter.done(result[-1])
    return result


def sides(orders: Orders, level: Level) -> dict[Level, int]:
    """-1 for each level known to come before this one, 1 for each after it, and 0 for itself."""
    found: dict[Level, int] = {level: 0}
    for side in (1, -1):
        neighbours = defaultdict(list)
        for order in orders:
            for near, far in itertools.pairwise(order[::side]):
                neighbours[near].append(far)
        pending = [level]
        while pending:
            fresh = [each for each in neighbours[pending.pop()] if each not in found]
            found |= dict.fromkeys(fresh, side)
            pending += fresh
    return found


def _sorter(orders: Orders) -> "graphlib.TopologicalSorter[Level]":
    sorter = graphlib.TopologicalSorter[Level]()
    for order in orders:
        for i, level in enumerate(order):
            sorter.add(level, *order[max(i - 1, 0) : i])
    return sorter
