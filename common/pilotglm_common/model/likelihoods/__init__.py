"""Likelihoods with several linear predictors. Each is one file here, and a line in this table."""

# A family's name, with its module and class. A module is imported only if its family is used.
LIKELIHOODS = {
    "multinomial": ("multinomial", "Multinomial"),
    "ordinal": ("ordinal", "Ordinal"),
    "zero-inflated-poisson": ("zeros", "ZeroInflated"),
    "zero-inflated-negative-binomial": ("zeros", "ZeroInflated"),
    "hurdle-poisson": ("zeros", "Hurdle"),
    "hurdle-negative-binomial": ("zeros", "Hurdle"),
    **dict.fromkeys(
        ("weibull", "loglogistic", "lognormal", "exponential", "tobit"), ("survival", "Survival")
    ),
    "cox": ("cox", "Cox"),
}
