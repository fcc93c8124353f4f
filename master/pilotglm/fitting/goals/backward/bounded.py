"""Limits the fits that a selection makes on a link's bound, where no floor can be had from Wald.

A term's fit at an earlier step gives one instead: a smaller model without the term cannot have a
lower deviance. Once a budget of fits is spent, a step tries only the two terms that cost least
before. It still tries them all before it stops.
"""

from collections.abc import Sequence

from pilotglm.estimation.samples.sample import SampleRows

_VALUES, _FITS = 200_000_000, (100, 600)  # of the sample's model matrix, over all fits
_FEW = 2


class EarlierFits:
    """What each term's latest fit showed, by its columns."""

    def __init__(self, rows: SampleRows) -> None:
        size = max(rows.sample.rows * rows.layout.design.width, 1)
        self._fits_left = min(max(_VALUES // size, _FITS[0]), _FITS[1])
        self._deviances: dict[range, float] = {}
        self._changes: dict[range, float] = {}

    def add(self, span: range, deviance: float, change: float) -> None:
        """`deviance` is one that the model without the term is known to reach at least."""
        self._deviances[span], self._changes[span] = deviance, change
        self._fits_left -= 1

    def floors(self, deviance: float, spans: Sequence[range]) -> list[float]:
        """The least that dropping each term adds to the present deviance."""
        return [max(self._deviances.get(span, 0) - deviance, 0) for span in spans]

    def to_pass_over(self, spans: Sequence[range]) -> set[range]:
        """The terms that this step should try only if it would otherwise stop."""
        known = sorted(self._changes.keys() & set(spans), key=lambda x: (self._changes[x], x.start))
        return set(known[_FEW:] if self._fits_left <= 0 else ())
