"""Bounds on a request, set above real use. Master and worker both check them before allocating."""

from pilotglm_common.errors import UsageError

COEFFICIENTS = 8_192  # besides those of one large factor; and with them, in any dense matrix
LEVELS = 100_000  # of one factor
GROUP_LEVELS = 1 << 20  # of one that is absorbed or random
THIN_LEVELS = 8_192  # beyond which such a factor is summed level by level, and not sampled so
BESIDE_LARGE_FACTOR = 1 << 25  # its columns, times the other coefficients
LISTED_LEVELS = 8_192  # in a stored order, a CSV column's spellings, or a formula
CELLS = 65_536  # of one interaction, used or not
ALL_CELLS = 1 << 22  # of all a model's factors and interactions together
STORED_CATEGORIES = 65_536  # in all the distinct lists that one column has
OUTCOMES = 100  # of a multinomial or an ordinal response
STRATA = 1 << 28  # of a Cox model, used or not
EVENT_TIMES = 1 << 18  # that round 1 samples, besides the first and the last
CONSTRAINTS = 1_000
COX_COEFFICIENTS = 1_024  # each sum by time has an entry for every one
TABULATED_COUNTS = 20  # in an evaluation, counts from here on share a line
INTERACTION_ORDER = 8
DEGREE = 24  # of a polynomial or a spline
KNOTS = 256  # of one spline
POINTS = 1_024  # the model, and one for each test
EXPRESSION_DEPTH = 100
EXPRESSION_NODES = 65_536  # in a whole model
FORMULA_CHARACTERS = 1 << 18
FOLDS = 100
DESCRIBED_GROUPS, DESCRIBED_LEVELS = 256, 1_000
BREAKDOWNS = 32  # uses of --by
EFFECT_SUMS = 1 << 21  # lines of sums for the effects, times the coefficients
SHARDS = 1 << 20
MESSAGE_BYTES = 128 << 20
SUMMARY_BYTES = 32 << 20  # of an evaluation or a description, which a released master can receive
REPLY_BYTES = 2 << 30  # bounds points x matrices x coefficients^2, and the pilot


def enforce(what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise UsageError(f"Too many {what}: {amount:,}, and the limit is {limit:,}.")


def is_grouping(label: str) -> bool:
    return label.endswith((" (absorbed)", " (random)"))


def most_levels(label: str) -> int:
    return GROUP_LEVELS if is_grouping(label) else LEVELS
