"""Finds the smooth terms, random effects and constraints of a model, once its design is fixed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.shaping import Shaping
from pilotglm.formula.constraints import inequalities_of
from pilotglm.formula.levels import ordered
from pilotglm.formula.parsed import Coding
from pilotglm.formula.random_terms import random_terms_of
from pilotglm.formula.smooths import smooths_of
from pilotglm.formula.variables import Variables
from pilotglm.refusals import RANDOM, check_features
from pilotglm_common.errors import DataError
from pilotglm_common.model.factors import Level


def with_shaping(setup: Setup, variables: Variables) -> Setup:
    """With any smooth terms, random effects and constraints."""
    design, model, options = setup.design, setup.model, setup.options
    if not ((smooths := smooths_of(design)) or options.constrain or design.random):
        return setup

    def in_order(label: str) -> Sequence[Level]:
        coding = variables.codings.get(label, Coding())._replace(reference=None, position=None)
        column, stored = model.type_of(variables.by_label[label]), options.levels == "stored"
        return ordered(label, setup.census.levels(label) or (), coding, column, stored, model.types)

    inequalities = inequalities_of(options.constrain, smooths, design, variables, in_order)
    overall, *tests = setup.nulls
    random = [] if setup.elimination else list(random_terms_of(design, variables))
    if design.random:  # the null deviance is that of the intercept alone
        check_features(
            {RANDOM: RANDOM} | ({"--constrain": "a monotone curve"} if inequalities else {})
        )
        for label, _, columns in random if model.family.has_dispersion else ():
            if columns.size >= setup.census.observations:
                raise DataError(
                    f"{label} has {columns.size:,} effects for {setup.census.observations:,} rows, "
                    "so they cannot be told from the rows' own errors. Drop its slopes."
                )
        tests = [overall, *tests] if overall.fixed else tests
        effects = dict.fromkeys(np.flatnonzero(design.is_grouped).tolist(), 0.0)
        overall = overall._replace(fixed=overall.fixed | effects)
    shaping = Shaping(design.size, smooths, random, inequalities, tests)
    return replace(setup, nulls=[overall], shaping=shaping)
