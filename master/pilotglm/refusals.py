"""The features that cannot go together, each pair with its reason. The manual lists them too."""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from pilotglm_common import limits
from pilotglm_common.errors import UsageError

if TYPE_CHECKING:
    from pilotglm_common.model.families import Family

ESTIMATED_THETA = "an estimated theta"
SEVERAL_PREDICTORS = "a family of several linear predictors"
MORE_ROUNDS = "--max-rounds above 2"
BOUNDED_LINK = "a link whose bound a mean can reach"
SPARK = "a Spark DataFrame"
TERM_FROM_DATA = "a spline or cut() that takes its knots from the data"
SUMMARY = "a summary such as mean(x) in a formula"
SMOOTH = "a smooth term"
ABSORBED, RANDOM = "an absorbed factor", "a random effect"
CONTRASTS = "contrasts other than treatment contrasts"
LARGE = f"over {limits.COEFFICIENTS:,} coefficients"

_RIVALS = ("--method pilot", "--method one-shot", "--method csl")
_OTHER_METHODS = ("--method one-step", "--method global", *_RIVALS)
_NO_ROWS = ("--sampling none", "--exchange")
_SANDWICHES = ("--cov robust", "--cov HC1")


class Refusal(NamedTuple):
    """None of the `features` can go with any of the `others`."""

    features: tuple[str, ...]
    others: tuple[str, ...]
    reason: str


REFUSALS = (
    Refusal(("--penalty",), ("--select",), "Each is a way to choose the model, so give only one."),
    Refusal(
        ("--test", "--anova", "--cluster", *_SANDWICHES, "--cov jackknife"),
        ("--penalty",),
        "A penalised fit has no standard errors or tests. Leave one out, or use --select.",
    ),
    Refusal(
        ("--penalty", "--select"),
        _NO_ROWS,
        "Choosing a model needs sampled rows. Use --anova to see which terms matter.",
    ),
    Refusal(
        ("--cv",),
        _NO_ROWS,
        "Refitting without a fold needs sampled rows. Hold rows out with --where 'fold(5) > 1'.",
    ),
    Refusal(
        ("--cv",),
        ("--frequencies",),
        "The equal rows that one row stands for would all fall in one fold. Give the counts as "
        "--weights if that is meant.",
    ),
    Refusal(
        ("--cov jackknife",),
        _NO_ROWS,
        "The jackknife needs each cluster's own information matrix, which would tell too much of "
        "the cluster's rows. Use --cov HC1.",
    ),
    Refusal(
        (*_OTHER_METHODS, "--pilot-size", "--pilot-fraction", "--sampling simple"),
        _NO_ROWS,
        "The first needs a pilot of rows, and the second sends none. Leave one out.",
    ),
    Refusal((TERM_FROM_DATA,), _NO_ROWS, "No site sends a quantile, a minimum or a maximum."),
    Refusal(
        (SUMMARY,),
        _NO_ROWS,
        "Each site fits the model in round 1, before the summary is known. Write it as a number.",
    ),
    Refusal(
        (SUMMARY, CONTRASTS, "--frequencies"),
        _RIVALS,
        "That method is kept only for comparison on plain models. Use --method corrected.",
    ),
    Refusal(
        ("--sampling none", "--method one-shot", "--method csl"),
        (SPARK,),
        "That option has each shard fit its own rows, but a DataFrame has no fixed shards. Leave "
        "it out, or write the DataFrame to files and give those.",
    ),
    Refusal(
        ("--penalty", "--select", "--cluster", "--cv"),
        _OTHER_METHODS,
        "That method fits only one model, to independent rows. Use --method corrected.",
    ),
    Refusal(
        (ESTIMATED_THETA,),
        _OTHER_METHODS,
        "That method needs the family to be known. Give --theta, or use --method corrected.",
    ),
    Refusal(
        (SEVERAL_PREDICTORS,),
        _OTHER_METHODS,
        "That method is only for generalized linear models. Use --method corrected.",
    ),
    Refusal(
        (SMOOTH, "--constrain"),
        ("--penalty", "--select", "--cov jackknife", *_OTHER_METHODS),
        "That option can neither smooth nor constrain. It takes a curve of fixed size, such as "
        "ns(x, df = 4).",
    ),
    Refusal(
        (ABSORBED, RANDOM),
        ("--penalty", "--select", "--cv", "--cov jackknife", *_OTHER_METHODS),
        "That option takes the factor only as an ordinary term, as in + C(g).",
    ),
    Refusal(
        (RANDOM,),
        (ABSORBED, "--constrain", "--cluster", *_SANDWICHES, SEVERAL_PREDICTORS),
        "Random effects are only for a generalized linear model with the model's own errors.",
    ),
    Refusal(
        (RANDOM,),
        (ESTIMATED_THETA,),
        "Give --theta, or use the Poisson family with a further random effect.",
    ),
    Refusal(
        ("--cv",),
        ("--family cox",),
        "The partial likelihood is no sum over folds. Hold rows out with --where 'fold(5) > 1', "
        "and compare the concordance that evaluate gives.",
    ),
    Refusal(
        ("--cov jackknife",),
        ("--family cox",),
        "Leaving a cluster out would change every risk set. Use --cluster alone, as coxph does.",
    ),
    Refusal(
        _SANDWICHES,
        ("--method one-shot", "--method csl"),
        "That method's errors come from the shards' own fits. Use --method corrected.",
    ),
    Refusal(
        (MORE_ROUNDS,),
        ("--method one-step", *_RIVALS),
        "More rounds lead to the exact MLE, and that method is a different estimator.",
    ),
    Refusal(_RIVALS, (LARGE,), "That method needs dense matrices. Use --method corrected."),
    Refusal(
        (BOUNDED_LINK,),
        (LARGE,),
        "Any level might lie on the bound. Use the logit or log link, or group levels.",
    ),
)


def check_features(features: Mapping[str, str], *remedy: str) -> None:
    """Each key is a feature as the table names it, and its value is how to show it."""
    for own, others, reason in REFUSALS:
        for one, other in product(own, others):
            if one in features and other in features:
                clash = f"{features[one]} cannot go with {features[other]}."
                clash = clash[0].upper() + clash[1:] if one in (ABSORBED, RANDOM) else clash
                raise UsageError(" ".join([clash, reason, *remedy]))


def check_size(features: Mapping[str, str], family: "Family", coefficients: int) -> None:
    """Checks again once round 1 has shown the design, and how many coefficients it has."""
    check_features(features)
    if coefficients > limits.COEFFICIENTS:
        is_reached = family.is_bounded and family.edges
        link = {BOUNDED_LINK: f"--link {family.link_name}"} if is_reached else {}
        check_features({**features, **link, LARGE: f"{LARGE} (here {coefficients:,})"})


def require_glm(family: "Family", feature: str) -> None:
    """For what is made from a saved model, and has a meaning only with one linear predictor."""
    if not family.is_glm:
        raise UsageError(
            f"{feature} is only for generalized linear models, and not for --family {family.name}."
        )
