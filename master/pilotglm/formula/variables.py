"""The variables that a formula names. Two spellings of one are one, under the first's label."""

from pilotglm.formula.arithmetic import checked
from pilotglm.formula.calls.arguments import plain
from pilotglm.formula.parsed import BasisSpec, Coding, Parsed, SmoothSpec
from pilotglm.formula.summaries import Summaries
from pilotglm.formula.tokens import Tokens
from pilotglm_common.model.expressions import Call
from pilotglm_common.model.factors import level_name
from pilotglm_common.model.model import Variable


class Variables:
    def __init__(self, summaries: Summaries) -> None:
        self.summaries = summaries
        self.summarising: set[str] = set()  # the labels of those that hold a summary
        self.by_label: dict[str, Variable] = {}
        self.codings: dict[str, Coding] = {}
        self.bases: dict[str, BasisSpec] = {}
        self.written: dict[str, str] = {}  # as the formula has each, so that it parses alike
        # Sets of terms whose random effects may be correlated. Each ends in its factor's label.
        self.correlated: list[list[tuple[str, ...]]] = []
        self._labels: dict[object, str] = {}

    def label_of(self, parsed: Parsed) -> str | None:
        return self._labels.get(_meaning(parsed))

    def grouping(self, label: str) -> str:
        return self.codings[label].grouping if label in self.codings else ""

    def is_smooth(self, label: str) -> bool:
        return label in self.bases and isinstance(self.bases[label].kind, SmoothSpec)

    def add(self, tokens: Tokens, parsed: Parsed, written: str) -> str:
        """Returns its label, which is the text of `parsed` unless it has one already."""
        if parsed.basis is None:
            plain(tokens, parsed, may_be_factor=True)
        if (label := self.label_of(parsed)) is not None:
            return label
        label, node = parsed.text, checked(tokens, parsed.expression, parsed.at)
        if label in self.by_label:
            tokens.fail(f"{label!r} is both a column and a call; rename the column", parsed.at)
        self._labels[_meaning(parsed)], self.written[label] = label, written
        self.by_label[label] = Variable(label, node, parsed.coding is not None)
        if tokens.last_summary >= parsed.at:
            self.summarising.add(label)
        if parsed.coding is not None:
            self.codings[label] = parsed.coding
        if parsed.basis is not None:
            self.bases[label] = parsed.basis
        return label


def _meaning(parsed: Parsed) -> object:
    node, coding, basis = parsed.expression, parsed.coding, parsed.basis
    if isinstance(node, Call) and node.operation == "label" and coding is None:
        coding = Coding()  # it is a factor with or without factor()
    if coding is not None and coding.reference is not None:
        coding = coding._replace(reference=level_name(coding.reference), position=None)
    return node, coding, basis and (type(basis.kind), basis.kind)
