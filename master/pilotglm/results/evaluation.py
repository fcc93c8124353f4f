"""The evaluation that users hold."""

from typing import Any

from pilotglm.display import evaluation, notebook, text
from pilotglm.files.outputs import check_report_path
from pilotglm.scoring.evaluation.scorecard import Effect, Group, OutcomeCount, Scorecard
from pilotglm_common.message_text import counted
from pilotglm_common.messages import Notice
from pilotglm_common.settings import PathLike
from pilotglm_worker.writing.atomic import replacing


class Evaluation:
    """How well a model predicted some rows, which `Fit.evaluate` returns.

    Its attributes are the JSON fields of the same names, with None for null: `rows`,
    `rows_dropped`, `rows_excluded`, `rows_unseen`, `missing`, `unseen`, `deviance`,
    `null_deviance`, `deviance_explained`, `log_likelihood`, `observed`, `expected`, `auc`, `brier`,
    `gini`, `rmse`, `log_loss`, `accuracy` and `concordance`. The attributes `calibration`, `lift`,
    `outcomes`, `effects`, `warnings` and each value of `by` are tuples of records, which a pandas
    or Polars frame can be made from.

    Examples:
        >>> [(x.level, round(x.observed / x.expected, 2)) for x in scores.by["month"]]
        [('7', 1.27), ('8', 0.96), ('9', 0.54)]
    """

    def __init__(self, card: Scorecard) -> None:
        self._card, found = card, card.measures
        self.rows: int = found.rows
        self.rows_dropped: int = found.rows_dropped
        self.rows_excluded: int = found.rows_excluded
        self.rows_unseen: int = found.rows_unseen
        self.missing: dict[str, int] = found.missing
        self.unseen: dict[str, dict[str, int]] = found.unseen
        self.deviance: float | None = found.deviance
        self.null_deviance: float | None = found.null_deviance
        self.deviance_explained: float | None = found.deviance_explained
        self.log_likelihood: float | None = found.log_likelihood
        self.observed: float = card.total.observed
        self.expected: float = card.total.expected
        self.auc: float | None = found.auc
        self.brier: float | None = found.brier
        self.gini: float | None = found.gini
        self.rmse: float | None = found.rmse
        self.log_loss: float | None = found.log_loss
        self.accuracy: float | None = found.accuracy
        self.concordance: float | None = found.concordance
        self.outcomes: tuple[OutcomeCount, ...] = card.outcomes
        self.calibration: tuple[Group, ...] = card.calibration
        self.lift: tuple[Group, ...] = card.lift
        self.by: dict[str, tuple[Group, ...]] = card.by
        self.effects: tuple[Effect, ...] = card.effects
        self.warnings: tuple[Notice, ...] = card.warnings

    def summary(self) -> str:
        """The text that `pilotglm evaluate` prints, with any warnings at the end.

        Examples:
            >>> print(scores.summary())
            Formula: I(arr_delay > 15) ~ hour + origin
            ...
        """
        return text.Text(evaluation.summary(self._card))

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it.

        Examples:
            >>> scores.to_dict()["rows"]
            84059
        """
        return self._card.to_dict()

    def report(self, path: PathLike) -> None:
        """Write the charts as one HTML page. This needs the `report` extra.

        Examples:
            >>> scores.report("scores.html")
        """
        from pilotglm.display.report.page import render_evaluation

        check_report_path(path)
        page = render_evaluation(self._card)
        with replacing(path) as draft:
            draft.write_text(page, encoding="utf-8")

    def __str__(self) -> str:
        return evaluation.summary(self._card)

    def __repr__(self) -> str:
        counts = counted(self.rows, "row"), counted(len(self.warnings), "warning")
        return f"<Evaluation of {self._card.record.figures.formula!r}: {', '.join(counts)}>"

    def _repr_html_(self) -> str:
        return notebook.evaluation_as_html(self._card)
