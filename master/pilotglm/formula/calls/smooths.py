"""`s` and `te`, as mgcv has them. Each stands for ordinary terms of one basis or several."""

import itertools

from pilotglm.formula.calls.arguments import REST, Arguments, constants, level_of, plain
from pilotglm.formula.parsed import BasisSpec, CutSpec, Parsed, SmoothSpec
from pilotglm.formula.variables import Variables
from pilotglm_common.model.expressions import call, columns_of

SMOOTHS = ("s", "te", "mgcv::s", "mgcv::te")
_LEAST_SIZE = {"cr": 3, "cc": 4, "ps": 4, "mpi": 4, "mpd": 4}
_MOST_SIZE, _MOST_MARGINS = 200, 3


def smooth_terms(given: Arguments, variables: Variables) -> list[tuple[str, ...]]:
    """The labels of each term. A tensor product has a term for each subset of its margins."""
    given.bind(REST, "k", "bs", "by", "knots")
    tokens, is_tensor = given.tokens, given.name.text.endswith("te")
    if not given.rest or len(given.rest) > (_MOST_MARGINS if is_tensor else 1):
        given.fail(
            "takes up to three columns"
            if is_tensor
            else "takes one column; for two, write te(x, z)"
        )
    labels = []
    for each, spec in zip(given.rest, _specs(given, is_tensor), strict=True):
        if not columns_of(node := plain(tokens, each)):
            given.fail("needs a column; give k and the rest by name", each.at)
        text = f"{given.text}.{each.text}" if is_tensor else given.text
        parsed = Parsed(
            call("position", node), text, given.name.at, basis=BasisSpec(each.text, spec)
        )
        labels.append(variables.add(tokens, parsed, given.text))
    if len(set(labels)) < len(labels):
        given.fail("needs different columns")
    by = given.get("by")
    if by is not None and (
        (by.basis and not isinstance(by.basis.kind, CutSpec)) or not columns_of(by.expression)
    ):
        given.fail("needs a factor or a number for 'by'", by.at)
    if by is not None and by.coding is not None and by.coding.contrast == "poly":
        given.fail("gives every level a curve of its own, so write factor() in 'by'", by.at)
    others = [] if by is None else [variables.add(tokens, by, by.text)]
    orders = range(1, len(labels) + 1)
    return [(*x, *others) for order in orders for x in itertools.combinations(labels, order)]


def _specs(given: Arguments, is_tensor: bool) -> list[SmoothSpec]:
    count, knots, named = len(given.rest), given.numbers("knots"), given.get("bs")
    bases = [str(level_of(x)) for x in constants(given.tokens, named)] if named else ["cr"]
    known = ("cr", "cc") if is_tensor else tuple(_LEAST_SIZE)
    for basis in (x for x in bases if x not in known):
        given.fail(f"has no basis {basis!r}. Use {', '.join(known)}", named and named.at)
    usual = 5 if is_tensor else len(knots) if len(knots) > 2 else 10
    sizes = given.numbers("k") or (usual,)
    if not {len(bases), len(sizes)} <= {1, count}:
        given.fail("takes one 'k' and one 'bs', or one for each column")
    if is_tensor and len(knots) not in (0, 2 * count):
        given.fail("takes the two ends of each column's range as its 'knots'")
    found = []
    for j, basis, size in zip(range(count), itertools.cycle(bases), itertools.cycle(sizes)):
        own = tuple(sorted(knots[2 * j : 2 * j + 2] if is_tensor else knots))
        if not (size == int(size) and _LEAST_SIZE[basis] <= size <= _MOST_SIZE):
            least = _LEAST_SIZE[basis]
            given.fail(f"needs a whole number from {least} to {_MOST_SIZE} for 'k'")
        allowed = (0, 2, size) if basis in ("cr", "cc") else (0, 2)
        if len(own) not in allowed or len(set(own)) < len(own):
            given.fail("needs different 'knots': the range's two ends, or all k for cr and cc")
        found.append(SmoothSpec(given.text, basis, int(size), own, is_tensor))
    return found
