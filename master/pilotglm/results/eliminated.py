"""Puts eliminated levels back among the coefficients, as the model with dummies has them."""

from typing import NamedTuple

import numpy as np

from pilotglm.estimation.setup.elimination import Elimination
from pilotglm.inference.outcome import Outcome
from pilotglm.results.record import Record
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats, Indices


class WholeModel(NamedTuple):
    design: Design
    centred_estimate: Floats
    unidentified: Floats  # as a record has them
    aliased: Indices


def with_levels(record: Record, groups: Elimination, outcome: Outcome) -> WholeModel:
    """From a record of the other terms alone."""
    assert outcome.levels is not None
    whole, (effects, means), rng = groups.whole, outcome.levels, np.random.default_rng(0)
    effects = effects - means @ (record.centred_estimate - outcome.estimate)
    lines = record.unidentified.reshape(-1, len(outcome.estimate))
    if any(sets.any() for _, sets in groups.sets) and not len(lines):
        lines = np.zeros((2, len(outcome.estimate)))
    ways, aliased = -lines @ means.T, [np.zeros(0, np.int64)]
    spans = {term.label: span for term, span in zip(whole.terms, whole.spans, strict=True)}
    # Within a set of linked levels, a constant can move from one factor to the other.
    for g, (f, sets) in reversed(list(enumerate(groups.sets, 1))):
        earlier, later = groups.spans[f], groups.spans[g]
        of_earlier, of_later = np.split(sets, [earlier.stop - earlier.start])
        order = np.argsort(groups.is_separated[later], kind="stable")
        firsts = order[np.unique(of_later[order], return_index=True)[1]]
        moves = np.vstack([effects[later][firsts], rng.uniform(1, 2, (len(ways), len(firsts)))])
        moves[0] *= ~groups.is_separated[later][firsts]
        for line, move in zip((effects, *ways), moves, strict=True):
            line[earlier] += move[of_earlier]
            line[later] -= move[of_later]
        aliased.append(spans[groups.labels[g]].start - 1 + firsts[firsts > 0])

    def in_whole(own: Floats, of_levels: Floats) -> Floats:
        found = np.zeros(whole.size)
        found[~whole.is_grouped] = own
        for label, span in zip(groups.labels, groups.spans, strict=True):
            values, columns = of_levels[span], spans[label]
            if len(columns) < len(values):  # the first level's is the intercept
                found[0], values = found[0] + values[0], values[1:] - values[0]
            found[columns.start : columns.stop] = values
        return found

    unidentified = np.array(list(map(in_whole, lines, ways))).reshape(len(lines), whole.size)
    return WholeModel(
        whole, in_whole(record.centred_estimate, effects), unidentified, np.concatenate(aliased)
    )
