"""What round 1 asks of each shard, and the set-up that the replies settle."""

from concurrent.futures import Executor
from dataclasses import replace

from pilotglm.estimation.setup.cluster_buckets import check_clusters
from pilotglm.estimation.setup.pooling import PooledReplies
from pilotglm.estimation.setup.setup import Setup
from pilotglm.formula.coding import check_rows, freeze
from pilotglm.formula.earlier import keep_bases, with_references
from pilotglm.formula.even_cuts import settle_cuts
from pilotglm.formula.hypotheses import hypotheses_of
from pilotglm.formula.levels import order_notices, unkept_orders
from pilotglm.formula.notices import coding_notices
from pilotglm.formula.parsed import Coding
from pilotglm.formula.specification import expanded, model_of, pilot_request
from pilotglm.options import FitOptions
from pilotglm.refusals import check_size
from pilotglm_common.errors import WorkerError
from pilotglm_common.messages import PilotRequest, Sampling
from pilotglm_common.model.constants import with_constants


def first_requests(formula: str, options: FitOptions, shards: int) -> dict[int, PilotRequest]:
    size = None if options.pilot_size is None else int(options.pilot_size)
    guarded, fraction = options.sampling == "guarded", options.pilot_fraction
    plan = Sampling(guarded, size, fraction, int(options.seed), shards, calibrated=options.guided)
    request = pilot_request(formula, options, plan)
    if request.outline is not None:  # nothing is drawn, so no site need know of the others
        return dict.fromkeys(range(shards), replace(request, sampling=Sampling(guarded=False)))
    return {k: replace(request, sampling=replace(plan, shard=k)) for k in range(shards)}


def settle(
    text: str, options: FitOptions, sampling: Sampling, pooled: PooledReplies, pool: Executor | None
) -> Setup:
    """Fixes the model's columns and their coding, from what the shards together hold."""
    formula = expanded(text, pooled.others, pooled.stored_order)
    keep_bases(formula, options)
    census, frame = settle_cuts(formula.variables, pooled.census, pooled.pilot.frame)
    formula, changed = with_references(formula, options, census)
    model = replace(model_of(formula, options), weights=pooled.weights)
    model = with_constants(model, pooled.constants)
    types = {name: pooled.types[name] for name in model.columns} if pooled.types else {}
    model, stored = replace(model, types=types, typed=bool(types)), options.levels == "stored"
    if stored and (old := pooled.old_workers):
        raise WorkerError(
            f"An older pilotglm serves {old[0]}, and --levels stored needs a newer one. Upgrade "
            "that worker."
        )

    design = freeze(formula, model, census, stored)
    if not options.is_penalised:
        check_rows(design, census.rows)
    check_size(options.features, model.family, design.size)
    codings = {**formula.variables.codings, model.response.label: formula.response_coding}
    chosen = {label for label, coding in codings.items() if coding not in (None, Coding())}
    orders = unkept_orders(model) if stored else order_notices(model, design, census, chosen)
    notices = (*pooled.notices, *changed, *orders, *coding_notices(formula, model, design, census))

    pilot = replace(pooled.pilot, frame=frame)
    known = {**vars(pooled), "census": census, "pilot": pilot, "notices": notices}
    nulls = hypotheses_of(design, formula.variables, options.tests, options.anova)
    check_clusters(setup := Setup(text, options, sampling, model, design, nulls, pool, **known))
    return setup
