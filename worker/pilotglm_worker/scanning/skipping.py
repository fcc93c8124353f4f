"""Tells from partition values and row groups' statistics that no row can meet `--where`.

Whatever is in doubt is read. The values that are known go through the same code as any row does.
"""

from collections.abc import Iterable
from functools import cached_property

from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.comparisons import COMPARISONS
from pilotglm_common.model.arithmetic.evaluation import required_columns
from pilotglm_common.model.columns.types import Kind, Mark
from pilotglm_common.model.expressions import (
    MISSING,
    Call,
    Column,
    Expression,
    call,
    columns_of,
    has_folds,
)
from pilotglm_common.model.model import Model, Variable
from pilotglm_worker.reading.columns import from_path
from pilotglm_worker.reading.parts import Bounds, Part, Piece
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_frames import holds

_FLIPPED = str.maketrans("<>", "><")
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_MOST_LISTED = 64  # values of %in% that are tried against the bounds


def cannot_match(model: Model, part: Part, piece: Piece) -> bool:
    if model.where is None:
        return False
    try:
        return not _Prover(model, part, piece).may_be(model.where.expression, True)
    except DataError:  # the rows themselves will say what is wrong
        return False


class _Prover:
    def __init__(self, model: Model, part: Part, piece: Piece) -> None:
        self._model, self._part, self._piece = model, part, piece

    @cached_property
    def _bounds(self) -> dict[str, Bounds]:
        part, found = self._part, {}
        assert self._model.where is not None
        for name in set(columns_of(self._model.where.expression)):
            if name in part.from_path:
                found[name] = Bounds(from_path(part.from_path[name], 2), True, True)
            elif (own := part.bounds(self._piece, name)) is not None:
                found[name] = own
        return found

    def may_be(self, node: Expression, truth: bool) -> bool:
        """Whether it can have that value, and not be missing, in some row."""
        operation, arguments = (
            (node.operation, node.arguments) if isinstance(node, Call) else ("", ())
        )
        if operation == "not":
            return self.may_be(arguments[0], not truth)
        if operation in ("&", "|"):
            combine = all if (operation == "&") == truth else any
            return combine(self.may_be(each, truth) for each in arguments)
        names = set(columns_of(node))
        if not names <= self._bounds.keys() or has_folds(node):
            return True
        gaps = {name for name in names if not self._bounds[name].is_complete}
        if all(self._bounds[x].is_constant for x in names) and gaps <= required_columns(node, True):
            return self._at_an_end(node if truth else call("not", node))
        if operation == "%in%" and truth and MISSING not in arguments:
            equalities = [call("==", arguments[0], each) for each in arguments[1:]]
            return len(equalities) > _MOST_LISTED or self._any(equalities)
        if operation in COMPARISONS:
            return self._may_compare(operation if truth else _OPPOSITE[operation], *arguments)
        return True

    def _any(self, nodes: Iterable[Expression]) -> bool:
        return any(self.may_be(each, True) for each in nodes)

    def _may_compare(self, operation: str, left: Expression, right: Expression) -> bool:
        if not columns_of(left):
            operation, left, right = operation.translate(_FLIPPED), right, left
        if not isinstance(left, Column) or columns_of(right) or operation == "!=":
            return True
        # Text does not compare as its bytes do, nor an ordered category as its numbers do.
        column = self._model.types[left.name]
        if column.kind not in (Kind.NUMBER, Kind.DATE) or Mark.ORDERED in column.marks:
            return True
        sides = ("<=", ">=") if operation == "==" else (operation,)
        return all(self._at_an_end(call(each, left, right)) for each in sides)

    def _at_an_end(self, node: Expression) -> bool:
        columns = {name: self._bounds[name].ends for name in columns_of(node)}
        return bool(holds(Variable("", node), KeptRows(self._model, Batch(columns, 0, 2))).any())
