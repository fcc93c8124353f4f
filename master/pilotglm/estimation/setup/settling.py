"""What round 1 asks of each shard, and the set-up that the replies settle."""

import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from pilotglm.columns.agreement import check_units_as_fitted
from pilotglm.columns.rows_lost import many_dropped
from pilotglm.estimation.setup.cluster_buckets import check_clusters
from pilotglm.estimation.setup.deferred_pilot import DeferredPilot
from pilotglm.estimation.setup.elimination import Elimination
from pilotglm.estimation.setup.pooling import PooledReplies, check_response
from pilotglm.estimation.setup.quantiles import refined, rough_quantiles, sampled_values
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.shaped_terms import with_shaping
from pilotglm.estimation.setup.time_grid import event_times_for, grid_for
from pilotglm.formula.bases import needed_for
from pilotglm.formula.coding import are_eliminated, check_rows, freeze
from pilotglm.formula.deferring import deferring
from pilotglm.formula.earlier import keep_bases, known_summaries, with_references
from pilotglm.formula.even_cuts import settle_cuts
from pilotglm.formula.hypotheses import hypotheses_of
from pilotglm.formula.levels import has_own_order, order_notices, unkept_orders
from pilotglm.formula.notices import coding_notices
from pilotglm.formula.outcomes import order_of_outcomes
from pilotglm.formula.specification import expanded, model_of, pilot_request
from pilotglm.formula.terms import Formula
from pilotglm.options import FitOptions
from pilotglm.refusals import CONTRASTS, check_size
from pilotglm_common.errors import WorkerError
from pilotglm_common.messages import PilotRequest, Sampling
from pilotglm_common.model.census import Census, merge
from pilotglm_common.model.constants import with_constants
from pilotglm_common.model.expressions import Expression
from pilotglm_common.model.model import Model
from pilotglm_common.model.summaries import Summary


def first_requests(formula: str, options: FitOptions, shards: int) -> dict[int, PilotRequest]:
    size = None if options.pilot_size is None else int(options.pilot_size)
    guarded, fraction = options.sampling == "guarded", options.pilot_fraction
    calibrated = options.guided and options.chosen_family.is_glm
    plan = Sampling(
        guarded, size, fraction, int(options.seed), shards, 0, calibrated, event_times_for(options)
    )
    request = pilot_request(formula, options, plan)
    if request.outline is not None:  # nothing is drawn, so no site need know of the others
        plan = Sampling(guarded=False, event_times=plan.event_times)
        return dict.fromkeys(range(shards), replace(request, sampling=plan))
    return {k: replace(request, sampling=replace(request.sampling, shard=k)) for k in range(shards)}


def settle(
    text: str, options: FitOptions, sampling: Sampling, pooled: PooledReplies, pool: Executor | None
) -> Setup:
    """Fixes the model's columns and their coding, from what the shards together hold."""
    formula, first_model, pooled = _with_summaries(text, options, pooled)
    census, frame = settle_cuts(formula.variables, pooled.census, pooled.pilot.frame)
    formula, changed = with_references(formula, options, census)
    model = _as_read(model_of(formula, options), pooled)
    types = {name: pooled.types[name] for name in model.columns} if pooled.types else {}
    model, stored = replace(model, types=types, typed=bool(types)), options.levels == "stored"
    if stored and (old := pooled.old_workers):
        raise WorkerError(
            f"An older pilotglm serves {old[0]}, and --levels stored needs a newer one. Upgrade "
            "that worker."
        )

    if options.earlier is not None:
        check_units_as_fitted(model, options.earlier[0])
    design, elimination = freeze(formula, model, census, stored, sampling.has_groups), None
    if not options.is_penalised:
        check_rows(design, census.observations)
    if sampling.has_groups and are_eliminated(design):
        design, elimination = design.without_groups(), Elimination.of(design, model.family, census)
    elif not options.guided:
        pooled = replace(pooled, working=None)
    check_size(
        options.features | ({CONTRASTS: CONTRASTS} if design.contrasts else {}),
        model.family,
        design.size,
    )
    codings = {**formula.variables.codings, model.response.label: formula.response_coding}
    chosen = {
        x.label
        for x in (model.response, *model.variables)
        if (own := codings.get(x.label)) and has_own_order(own, model.type_of(x))
    }
    orders = unkept_orders(model) if stored else order_notices(model, design, census, chosen)
    ranks = order_of_outcomes(formula, design, model.type_of(model.response), stored)
    notices = (
        *pooled.notices,
        *changed,
        *orders,
        *ranks,
        *coding_notices(formula, model, design, census),
    )

    pilot = replace(pooled.pilot, frame=frame)
    known = {**vars(pooled), "census": census, "pilot": pilot, "notices": notices}
    nulls = hypotheses_of(design, formula.variables, options.tests, options.anova)
    setup = Setup(text, options, sampling, model, design, nulls, pool, first_model, **known)
    check_clusters(setup := replace(setup, elimination=elimination))
    setup = with_shaping(setup, formula.variables)
    return replace(setup, grid=grid_for(setup)) if model.family.has_risk_sets else setup


def _as_read(model: Model, pooled: PooledReplies) -> Model:
    """With the weights and constants as the shards took them."""
    return with_constants(replace(model, weights=pooled.weights or model.weights), pooled.constants)


def _with_summaries(
    text: str, options: FitOptions, pooled: PooledReplies
) -> tuple[Formula, Model | None, PooledReplies]:
    """The formula with its summaries' values. If round 1 lacked any, that round's model too."""

    def parsed(found: Mapping[Expression, Summary] | None) -> tuple[Formula, Model]:
        formula = expanded(
            text,
            pooled.others,
            pooled.stored_order,
            known_summaries(options, found),
            options.chosen_family.is_glm,
        )
        keep_bases(formula, options)
        return formula, model_of(formula, options)

    formula, model = parsed(None)
    if (deferred := deferring(model, formula.variables)) is None:
        return formula, None, pooled
    census, found, sampled = pooled.census, {}, {}
    for node, label in deferred.inputs.items():
        if label in census.summaries:
            sampled[node], counts = sampled_values(pooled.pilot, label)
            found[node] = refined(census.summaries[label], sampled[node], counts)
    formula, model = parsed(found)
    pooled = DeferredPilot(pooled, deferred, model).completed()
    variables, summaries = formula.variables, {}
    for label in (x.label for x in model.variables if x.label in variables.bases):
        if label in census.summaries:
            summaries[label] = census.summaries[label]
        elif needed_for(label, variables.bases[label]):
            summaries[label] = variables.summaries.of(variables.by_label[label].expression)
    notices = (*pooled.notices, *rough_quantiles(variables.summaries, found, sampled))
    pooled = replace(pooled, census=replace(pooled.census, summaries=summaries), notices=notices)
    return formula, _as_read(deferred.model, pooled), pooled


def recounted(setup: Setup, censuses: Sequence[Census]) -> Setup:
    """With the shards' census of round 2, in place of the estimate that round 1 allowed."""
    census = functools.reduce(merge, censuses)
    check_response(setup.model, census)
    pairs = zip(setup.shards, censuses, strict=True)
    shards = tuple(replace(x, census=replace(own, cells={}, clusters=())) for x, own in pairs)
    notices = (
        *(x for x in setup.notices if x.code != "many-dropped"),
        *many_dropped(setup.model, census),
    )
    return replace(setup, census=census, shards=shards, notices=notices)
