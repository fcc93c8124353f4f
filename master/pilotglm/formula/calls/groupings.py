"""Factors whose levels' effects are absorbed, as in fixest, or random, as in lme4."""

from pilotglm.formula.arithmetic import parse_call
from pilotglm.formula.calls.arguments import Arguments, plain
from pilotglm.formula.calls.factors import joined
from pilotglm.formula.parsed import Coding, Parsed
from pilotglm.formula.tokens import Token, Tokens
from pilotglm.formula.variables import Variables
from pilotglm_common.model.expressions import Column, columns_of


def absorbed_labels(tokens: Tokens, variables: Variables) -> list[str]:
    """From what follows the bar, such as `firm + state^year`."""
    labels: list[str] = []
    while not labels or tokens.accept("+"):
        factors = _crossed(tokens, "^", "**", ":")
        labels.append(_label(tokens, variables, factors, "absorbed", "^"))
    if tokens.peek().kind != "end":
        tokens.unexpected("+, ^ or the end, since only factors can follow the bar")
    return labels


def random_labels(tokens: Tokens, variables: Variables) -> list[str]:
    """From what follows a random term's bar. As in lme4, `a/b` is a and b:a."""
    labels, factors = list[str](), list[Parsed]()
    while not labels or tokens.accept("/"):
        factors = [*_crossed(tokens, ":"), *factors]
        labels.append(_label(tokens, variables, factors, "random", ":"))
    return labels


def _crossed(tokens: Tokens, *signs: str) -> list[Parsed]:
    found: list[Parsed] = []
    while not found or tokens.accept(*signs):
        if (name := tokens.take()).kind not in ("name", "quoted"):
            tokens.unexpected("the name of a column that groups the rows", name)
        is_call = name.kind == "name" and tokens.accept("(")
        found.append(
            parse_call(tokens, name) if is_call else Parsed(Column(name.text), name.text, name.at)
        )
        if not columns_of(plain(tokens, found[-1], may_be_factor=True)):
            tokens.fail(f"{found[-1].text} names no column", name.at)
    return found


def _label(
    tokens: Tokens, variables: Variables, factors: list[Parsed], kind: str, sign: str
) -> str:
    found, text = factors[0], sign.join(each.text for each in factors)
    if factors[1:]:
        given = Arguments(tokens, Token("name", text, min(each.at for each in factors)), ())
        found = joined(given, factors, sign.replace("^", "_"))
    coding = (found.coding or Coding())._replace(contrast="", grouping=kind)
    return variables.add(tokens, found._replace(text=f"{text} ({kind})", coding=coding), text)


def group_name(label: str) -> str:
    """As the formula has it."""
    return label.rpartition(" (")[0]
