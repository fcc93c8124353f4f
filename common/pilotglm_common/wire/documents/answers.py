"""A reply's content: its head as plain values, and its body as tables with a name to each line."""

from collections.abc import Iterator
from typing import Any

from pilotglm_common.evaluation.messages import EvaluationRequest
from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.sums import Packing, Wanted
from pilotglm_common.messages import DerivativeRequest, OwnFit, PilotRequest
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.risk_sets.grid import KINDS, Grid
from pilotglm_common.wire import replies
from pilotglm_common.wire.documents.plain import from_plain, numbers_from, plain_numbers, to_plain
from pilotglm_common.wire.fields import PROTOCOL, MalformedError
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.versions import Request

# Both in the order of the body.
_SCALARS = ("deviance", "pearson", "residuals", "rows_with_no_valid_mean")
_MATRICES = {
    Wanted.OBSERVED: "observed_information",
    Wanted.EXPECTED: "expected_information",
    Wanted.MEAT: "squared_scores",
    Wanted.GRAM: "unweighted_products",
    Wanted.SCORED: "products_by_score",
    Wanted.SLOPE: "slope_of_information",
    Wanted.MOMENTS: "weighted_products",
}
_TIMED = ("timed_score", "timed_information", "twice_timed_information")
_KINDS = ("censored", "events", "entries")
_TABLES = (
    "score",
    *_MATRICES.values(),
    "slope_of_pearson",
    "totals",
    "at_thetas",
    *_TIMED,
    "residual_products",
)


def answer_to_plain(sent: replies.Encoded, request: Request) -> dict[str, Any]:
    """From the very bytes, of a reply that has no rows."""
    if not isinstance(request, PilotRequest | DerivativeRequest):
        return dict(to_plain(getattr(sent.head, str(sent.head.WhichOneof("summary")))))
    if isinstance(request, PilotRequest):
        found: dict[str, Any] = to_plain(sent.head.pilot)
        fits = replies.decode_pilot(*sent, request).own_fits or ()
        for plain, fit in zip(found.get("own_fits", ()), fits, strict=True):
            plain["sums"] = _sums(OwnFit.packing(request.model.family, fit.design), fit.packed)
            if fit.risks is not None:
                plain["table"] = _by_time(fit.risks.table, Grid.plain(fit.risks.edges))
        return found
    reply = replies.decode_derivatives(*sent, request)
    found = {"rows": reply.rows, "sums": [_sums(x, reply.packed[at]) for x, at in request.packings]}
    if reply.clusters:
        found["clusters"] = [
            [[f"{int(key):014x}", *plain_numbers(sums)] for key, sums in zip(*each, strict=True)]
            for each in reply.clusters
        ]
    if request.grid is not None:
        found["tables"] = [_by_time(each, request.grid) for each in reply.tables]
    return found


def _by_time(table: ClusterSums, grid: Grid) -> list[list[Any]]:
    """Each line begins with words for its key, and then has the key."""

    def named(key: int) -> str:
        stratum, place = divmod(key // KINDS, grid.places)
        when = "at" if place % 2 else "before" if place + 1 < grid.places else "after"
        edge = grid.edges.take(place // 2, mode="clip")
        return f"stratum {stratum}: {_KINDS[key % KINDS]} {when} {edge:.12g}"

    return [[named(int(key)), int(key), *plain_numbers(x)] for key, x in zip(*table, strict=True)]


def answer_from_plain(plain: Any, request: Request) -> replies.Encoded:
    head = pb.Head(protocol=PROTOCOL)
    try:
        if isinstance(request, PilotRequest):
            fits = [dict(each) for each in plain.get("own_fits", ())]
            pieces = [x for each in fits for x in _pieces(each.pop("sums"))]
            for each in (x for x in fits if "table" in x):
                each["table"] = [number for line in each["table"] for number in line[1:]]
            from_plain({**plain, "own_fits": fits}, head.pilot)
        elif not isinstance(request, DerivativeRequest):
            is_evaluation, pieces = isinstance(request, EvaluationRequest), []
            from_plain(plain, head.evaluation if is_evaluation else head.tabulation)
        else:
            tables = plain.get("clusters", ())
            pieces = [x for each in plain["sums"] for x in _pieces(each)]
            for lines in tables:
                pieces.append(numbers_from([int(line[0], 16) for line in lines]))
                pieces += [numbers_from(line[1:]) for line in lines]
            for lines in (by_time := plain.get("tables", ())):
                pieces.append(numbers_from([line[1] for line in lines]))
                pieces += [numbers_from(line[2:]) for line in lines]
            counts = {"clusters": [*map(len, tables)], "tables": [*map(len, by_time)]}
            from_plain({"rows": plain["rows"], **counts}, head.derivatives)
    except (TypeError, ValueError, LookupError, AttributeError, OverflowError):
        raise MalformedError("Malformed message: bad sums.") from None
    body = memoryview(b"".join(pieces))
    head.body_bytes = len(body)
    return replies.Encoded(head, body)


def _sums(packing: Packing, packed: Floats) -> dict[str, Any]:
    layout, names = packing.layout, packing.layout.slot_names

    def named(lines: Any) -> list[list[Any]]:
        return [[x, *plain_numbers(line)] for x, line in lines]

    def table(own_names: Any, lines: Any) -> list[list[Any]]:
        return named(zip(own_names, lines, strict=True))

    found: dict[str, Any] = dict(zip(_SCALARS, plain_numbers(packed[: len(_SCALARS)]), strict=True))
    found["score"] = table(names, packed[packing.score, None])
    for matrix, span in packing.every_matrix.items():
        found[_MATRICES[matrix]] = named(layout.named_lines(packed[span]))
    if Wanted.PEARSON_SLOPE in packing.wanted:
        found["slope_of_pearson"] = table(names, packed[packing.pearson_slope, None])
    if Wanted.MOMENTS in packing.wanted:
        found["totals"] = table(names, packed[packing.totals, None])
    if thetas := packing.thetas:
        lines = packed[packing.at_thetas].reshape(len(thetas), -1)
        found["at_thetas"] = table([f"theta = {each!r}" for each in thetas], lines)
    for name, span in zip(_TIMED, packing.timed, strict=False):
        own = (
            zip(names, packed[span, None], strict=True)
            if name == _TIMED[0]
            else layout.named_lines(packed[span])
        )
        found[name] = named(own)
    if Wanted.RESIDUALS in packing.wanted:
        found["residual_products"] = table(names, packed[packing.residuals].reshape(len(names), -1))
    return found


def _pieces(plain: Any) -> Iterator[bytes]:
    yield numbers_from([plain[name] for name in _SCALARS])
    for name in _TABLES:
        yield from (numbers_from(line[1:]) for line in plain.get(name, ()))
