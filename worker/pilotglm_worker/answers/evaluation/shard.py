"""An evaluation of one shard: its columns bound, and its batches' scores merged."""

import functools
from dataclasses import dataclass, replace

from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest, Scores
from pilotglm_common.model.constants import constants_among, with_constants
from pilotglm_common.model.model import Model
from pilotglm_worker.answers.evaluation.scorer import Scorer
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.file_tally import FileTally
from pilotglm_worker.scanning.model_columns import bind
from pilotglm_worker.scanning.model_frames import ModelFrame
from pilotglm_worker.scanning.model_rows import ModelRows
from pilotglm_worker.scanning.new_rows import bind_fitted
from pilotglm_worker.scanning.scan import Scanner, Watch
from pilotglm_worker.scanning.written import with_unread_values


@dataclass(frozen=True, eq=False)
class ScoredRows(ModelRows):
    scorer: Scorer

    @classmethod
    def of(
        cls, request: EvaluationRequest, scanner: Scanner, snapshot: Snapshot, watch: Watch
    ) -> "ScoredRows":
        view = request.view([*snapshot.columns, *filter(snapshot.offers, request.clusters)])
        view = with_constants(view, constants_among(view, snapshot.columns))
        snapshot.names.check_apart((*request.model.columns, *view.columns))
        model, snapshot = bind_fitted(request.model, request.design, snapshot)
        view, snapshot = bind(view, snapshot)
        return cls(scanner, snapshot, model, watch, Scorer(replace(request, model=model), view))

    @property
    def chooser(self) -> Model:
        return self.scorer.view

    def framed(self, batch: Batch) -> ModelFrame:
        return self.scorer.usable(batch).framed

    def reply(self) -> EvaluationReply:
        scorer, snapshot, files = self.scorer, self.snapshot, FileTally(self.snapshot)
        scores, skipped = self.fold_batches(
            functools.partial(scorer.scores, check=self.watch.check, files=files),
            functools.partial(Scores.plus, family=self.model.family),
            Scores(),
            scorer.width,
            result_bytes=scorer.result_bytes,
        )
        census = replace(scores.census, excluded=scores.census.excluded + skipped)
        constants = constants_among(scorer.request.view(snapshot.columns), snapshot.columns)
        return EvaluationReply(
            replace(scores, census=with_unread_values(census, scorer.view, snapshot)),
            {**scorer.view.types, **constants},
            tuple((part.name, part.mark) for part in snapshot.parts),
            tuple(snapshot.notices(scorer.columns)),
            files.finish(),
        )
