"""The code of every warning. docs/reference/warnings.md explains each, and a test checks both."""

CODES = frozenset(
    """
    after-selection aliased ambiguous-name boolean-coding boundary close-call coarse-ranking
    coarse-times decimal doubtful-effect encoding few-clusters few-effective-clusters few-groups
    fit-warned ignored-flags ill-conditioned inexact joined-cells large-file level-order
    local-maximum lost-coefficient many-dropped memory-limited new-reference no-data no-effect
    no-mean no-overdispersion no-trials no-variance no-wald-test not-converged not-estimable
    not-ranked not-tested not-unique number-format numbers-as-text old-master old-worker path-end
    pilot-limited pilot-missed pooled-times replica-failed rough-cv rough-errors rough-jackknife
    rough-laplace rough-quantile rounded-values same-rows separation shard-not-converged
    similar-levels singular-fit site-basis small-basis small-sample test-inexact time-zone
    tiny-errors totals-row unclustered-intervals unconfirmed-snapshot unfinished-files units-row
    unknown-level unseen-levels withheld-counts
    """.split()  # noqa: SIM905
)
