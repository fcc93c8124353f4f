"""The coefficients that moved most since the earlier fit."""

from collections.abc import Iterator

from pilotglm.display.formatting import number
from pilotglm.display.short_names import ShortNames
from pilotglm.display.tables import Table
from pilotglm.results.record import Change, Record
from pilotglm_common.message_text import listed

_SHOWN = 10


def tables(record: Record) -> Iterator[Table]:
    if not record.changes:
        return
    short = ShortNames(record.design).of
    both = [x for x in record.changes if x.before is not None and x.estimate is not None]
    rows = [
        [short(name), number(before), number(now), "NA" if moved is None else f"{moved:+z,.2f}"]
        for name, before, now, moved in sorted(both, key=_size, reverse=True)[:_SHOWN]
    ]
    notes = [f"The {_SHOWN} largest of {len(both):,} are shown."] * (len(both) > _SHOWN)
    new = [short(x.name) for x in record.changes if x.before is None and x.estimate is not None]
    gone = [x.name for x in record.changes if x.before is not None and x.estimate is None]
    kinds = {"New": new, "No longer estimated": gone}
    notes += [f"{words}: {listed(names, 5)}." for words, names in kinds.items() if names]
    yield Table(["Changes since the earlier fit", "Before", "Now", "Moved (SE)"], rows, notes)


def _size(change: Change) -> tuple[float, float]:
    """A penalised fit has no standard errors, and goes by the plain difference."""
    return abs(change.std_errors or 0), abs((change.estimate or 0) - (change.before or 0))
