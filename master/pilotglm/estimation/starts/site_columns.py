"""Writes each of the design's columns as a combination of a shard's own."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pilotglm_common.kernel.columns import match_levels
from pilotglm_common.model.bases import Polynomials
from pilotglm_common.model.columns.names import folded
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.factors import Coded, spelled_numbers
from pilotglm_common.model.frame import RESPONSE, Frame
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.numerics.arrays import Floats


class _Piece(NamedTuple):
    """Some of one variable's columns, in those of the shard's variable, or in a constant."""

    label: str | None
    matrix: sparse.coo_array  # the shard's columns x the design's


def own_columns(own: Design, design: Design) -> sparse.csr_array:
    """A, such that the design's model matrix on the shard's rows is its own times A."""
    places = {term.variables: t for t, term in enumerate(own.terms)}
    known = {x: Part(x) for x in own.levels} | {x.label: x for t in own.terms for x in t.parts}
    spelled = {folded(label): x for label, x in known.items()}  # as the columns of `.` may be
    found: list[Floats] = [np.zeros((3, 0))]
    for term, span in zip(design.terms, design.spans, strict=True):
        twins = [known.get(x.label) or spelled[folded(x.label)] for x in term.parts]
        choices = [_pieces(own, a, design, b) for a, b in zip(twins, term.parts, strict=True)]
        for pieces in itertools.product(*choices):
            t = places[frozenset(each.label for each in pieces if each.label is not None)]
            rows, columns, values = np.array([[own.spans[t].start], [span.start], [1.0]])
            strides, stride = _strides(own, own.terms[t]), 1
            for label, matrix in pieces:
                rows = np.add.outer(rows, matrix.row * strides.get(label or "\0", 0)).ravel()
                columns = np.add.outer(columns, matrix.col * stride).ravel()
                values, stride = np.outer(values, matrix.data).ravel(), stride * matrix.shape[1]
            found.append(np.array([rows, columns, values]))
    *indices, values = np.hstack(found)
    return sparse.csr_array((values, np.array(indices, np.int64)), (own.size, design.size))


def own_predictors(family: Likelihood, own: Design, design: Design) -> sparse.csr_array | None:
    """The same for several predictors. None if the shard's are no combinations of the model's."""
    outcomes, count = list(own.outcomes), len(own.predictors)
    if family.response_kind == "levels":  # as the master spells them
        frame = Frame(0, {RESPONSE: Coded(np.arange(len(outcomes), dtype=np.int32), own.outcomes)})
        places = match_levels(Design((), {RESPONSE: design.outcomes}), frame, RESPONSE)[1].tolist()
        if min(places) < 0 or len(set(places)) < len(places):
            return None
        outcomes = [design.outcomes[k] for k in places]
    weights = family.within_site(outcomes, design.outcomes)
    if len(weights := np.eye(count) if weights is None else weights) != count:
        return None
    found: list[Floats] = [np.zeros((3, 0))]
    for j, k in np.argwhere(weights).tolist():
        (site, rows), (model, columns) = own.of_predictor(j), design.of_predictor(k)
        block = own_columns(site, model).tocoo()
        found.append(np.array([rows[block.row], columns[block.col], weights[j, k] * block.data]))
    *indices, values = np.hstack(found)
    return sparse.csr_array((values, np.array(indices, np.int64)), (own.size, design.size))


def _strides(design: Design, term: Term) -> dict[str, int]:
    axes = design.axes(term)
    sizes = np.cumprod([1, *(len(design.along(part)) for part in axes)]).tolist()
    return {part.label: size for part, size in zip(axes, sizes, strict=False)}


def _pieces(own: Design, own_part: Part, design: Design, part: Part) -> list[_Piece]:
    label = own_part.label
    if (levels := own.levels.get(label)) is not None:
        if part.label in design.levels:
            frame = Frame(0, {part.label: Coded(np.arange(len(levels), dtype=np.int32), levels)})
            places = match_levels(design, frame, part.label)[1] - part.contrast
            rows, shape = np.flatnonzero(places >= 0), (len(levels), len(design.along(part)))
            matrix = sparse.coo_array((np.ones(len(rows)), (rows, places[rows])), shape)
        else:  # folders' names, which all the shards together showed to be numbers
            matrix = sparse.coo_array(_at(design, part, np.array(spelled_numbers(levels), float)))
        return [_Piece(label if len(levels) > 1 else None, matrix)]
    if (basis := own.bases.get(label)) is None:
        table = np.array([[own_part.centre - part.centre], [1]])
    elif isinstance(basis, Polynomials):
        mean, _, spread = basis.steps[0]
        nodes = 2 * np.cos(np.pi * np.arange(basis.width + 1) / basis.width)
        powers = np.vander(nodes, increasing=True)
        table = np.linalg.solve(powers, _at(design, part, mean + spread * nodes))
    else:
        table = np.eye(basis.width + 1, basis.width, -1)
    return [_Piece(None, sparse.coo_array(table[:1])), _Piece(label, sparse.coo_array(table[1:]))]


def _at(design: Design, part: Part, x: Floats) -> Floats:
    """A row of a number's columns for each value."""
    if (basis := design.bases.get(part.label)) is None:
        return x[:, None] - part.centre
    return basis.at(x).T - [design.centre(part, {part.label: j}) for j in range(basis.width)]
