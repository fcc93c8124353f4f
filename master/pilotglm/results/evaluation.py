"""The evaluation that users hold."""

from typing import Any

from pilotglm.display import notebook, text
from pilotglm.files.atomic import replacing
from pilotglm.files.outputs import check_report_path
from pilotglm.scoring.evaluation.scorecard import Effect, Group, Scorecard
from pilotglm_common.message_text import counted
from pilotglm_common.messages import Notice
from pilotglm_common.settings import PathLike


class Evaluation:
    """How a model did on some rows, from `Fit.evaluate`.

    The attributes are the JSON fields of the same names; None stands for null. The rows of
    `calibration`, `lift`, `by` and `effects` are named tuples, which pandas and Polars take as is.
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
        self.calibration: tuple[Group, ...] = card.calibration
        self.lift: tuple[Group, ...] = card.lift
        self.by: dict[str, tuple[Group, ...]] = card.by
        self.effects: tuple[Effect, ...] = card.effects
        self.warnings: tuple[Notice, ...] = card.warnings

    def summary(self) -> str:
        """What `pilotglm evaluate` prints, with any warnings at the end."""
        return text.Text(text.evaluation_summary(self._card))

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        return self._card.to_dict()

    def report(self, path: PathLike) -> None:
        """Write the HTML page, whole or not at all."""
        from pilotglm.display.report.page import render_evaluation

        check_report_path(path)
        page = render_evaluation(self._card)
        with replacing(path) as draft:
            draft.write_text(page, encoding="utf-8")

    def __str__(self) -> str:
        return text.evaluation_summary(self._card)

    def __repr__(self) -> str:
        counts = counted(self.rows, "row"), counted(len(self.warnings), "warning")
        return f"<Evaluation of {self._card.record.figures.formula!r}: {', '.join(counts)}>"

    def _repr_html_(self) -> str:
        return notebook.evaluation_as_html(self._card)
