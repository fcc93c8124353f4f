"""What may follow the factor in `C()`, in R's spellings and in patsy's."""

import functools

from pilotglm.formula.calls.arguments import Arguments, level_of
from pilotglm.formula.parsed import Coding, Parsed
from pilotglm_common.model.expressions import Column, Literal, call

_MARK = call("contrast")  # which no worker knows, so it stands only in C()
_TREATMENTS = ("Treatment", "treatment", "contr.treatment")
_NAMED = {
    **dict.fromkeys(_TREATMENTS, Coding()),
    **dict.fromkeys(("SAS", "contr.SAS"), Coding(position=-1)),
    **dict.fromkeys(("Sum", "sum", "contr.sum"), Coding(contrast="sum")),
    **dict.fromkeys(("Helmert", "helmert", "contr.helmert"), Coding(contrast="helmert")),
    **dict.fromkeys(("Poly", "poly", "contr.poly"), Coding(contrast="poly")),
    **dict.fromkeys(("Diff", "contr.sdif"), Coding(contrast="diff")),
}


def coding_of(given: Arguments, contrast: Parsed) -> Coding:
    """The contrast may be named, quoted or called."""
    node = contrast.expression
    if node == _MARK and contrast.coding is not None:
        return contrast.coding
    name = (
        node.name if isinstance(node, Column) else node.value if isinstance(node, Literal) else ""
    )
    if (found := _NAMED.get(str(name).rpartition("::")[2])) is None:
        given.fail("knows the contrasts Treatment, Sum, Helmert, Poly and Diff", contrast.at)
    return found


def _called(name: str, given: Arguments) -> Parsed:
    """R's take the number of levels, which is found anyway."""
    coding = _NAMED[name]
    if name == "Treatment":  # as in patsy, a whole number that is no level is a position
        given.bind("reference")
        reference = level_of(given.constant("reference")) if given.get("reference") else None
        coding = Coding((), reference, reference if type(reference) is int else None)
    elif name.startswith("contr."):
        given.bind("n", *["base"] * (name in _TREATMENTS))
        base = given.whole("base", 1, 2**31)
        coding = coding._replace(position=base - 1) if base else coding
    elif given.given:
        given.fail("takes no argument here; to order the levels, give C() its levels = [...]")
    return given.result(_MARK)._replace(coding=coding)


CALLS = {
    name: functools.partial(_called, name)
    for name in _NAMED
    if not name.isalpha() or name.istitle()
}
