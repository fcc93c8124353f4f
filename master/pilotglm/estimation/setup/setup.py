"""Everything that is fixed once round 1 is in."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

from pilotglm.estimation.samples.risk_rows import RiskRows
from pilotglm.estimation.samples.sample import Sample, SampleRows
from pilotglm.estimation.samples.within_rows import WithinRows
from pilotglm.estimation.setup.elimination import Elimination
from pilotglm.estimation.setup.pooling import PooledReplies
from pilotglm.estimation.setup.shaping import Shaping
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.formula.hypotheses import Hypothesis
from pilotglm.options import FitOptions
from pilotglm.progress import ShowProgress, unseen
from pilotglm_common.messages import Sampling
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.cluster_keys import count_of
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.model.families import Family
from pilotglm_common.model.model import Model
from pilotglm_common.risk_sets.grid import Grid


@dataclass(frozen=True, eq=False)
class Setup(PooledReplies):
    """The pooled replies, with the design that they settle and the hypotheses to test in it."""

    formula: str
    options: FitOptions
    sampling: Sampling
    model: Model
    design: Design
    nulls: Sequence[Hypothesis]  # the overall null, and then each test's
    pool: Executor | None  # this process's threads
    # Round 1's model, if it lacked some summaries. The census is then an estimate until round 2.
    first_model: Model | None = None
    show_progress: ShowProgress = unseen  # of the master's long searches
    grid: Grid | None = None  # the times of a Cox model
    shaping: Shaping | None = None
    elimination: Elimination | None = None
    within: Sample | None = None  # the pilot, less its levels' means, if those are absorbed so

    @property
    def family(self) -> Family:
        return self.model.family

    @property
    def uncounted(self) -> int:
        """The design's columns, less the degrees of freedom that they stand for."""
        return self.design.hidden - (self.elimination.rank if self.elimination else 0)

    @cached_property
    def centring(self) -> Centring:
        return Centring.of(self.design)

    @cached_property
    def submodels(self) -> list[Submodel]:
        """The model itself, and then the model under each null hypothesis."""
        hypotheses = (Hypothesis("", {}), *self.nulls)
        return [Submodel.under(each, self.design, self.centring) for each in hypotheses]

    @cached_property
    def cluster_counts(self) -> list[int]:
        """The number of clusters in each column, and then in the crossing of two."""
        return [count_of(keys) for keys in self.census.clusters]

    def has_level_for_each_cluster(self, factor: str) -> bool:
        """Whether that factor is made of a column of clusters alone, and merges none of them."""
        (variable,) = (each for each in self.model.variables if each.label == factor)
        name, *others = {*columns_of(variable.expression)} or {""}
        counts = {x.label: self.cluster_counts[k] for k, x in enumerate(self.model.clusters)}
        return not others and counts.get(name) == len(self.design.levels[factor])

    def pilot_rows(self, submodel: Submodel, family: Family) -> SampleRows:
        if self.within is not None:
            return WithinRows(family, self.within, submodel.columns, self.census, self.pool)
        return self.rows_of(self.pilot, submodel.design, family)

    def rows_of(self, sample: Sample, design: Design, family: Family) -> SampleRows:
        if self.grid is not None and sample.rows:
            return RiskRows(family, design, sample, self.census, self.pool, self.grid)
        return SampleRows(family, design, sample, self.census, self.pool)
