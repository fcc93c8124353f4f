"""The tables of absorbed factors and of random effects."""

from collections.abc import Iterator

from pilotglm.display.formatting import fixed, number
from pilotglm.display.tables import Table
from pilotglm.results.record import Record
from pilotglm_common.message_text import counted


def tables(record: Record) -> Iterator[Table]:
    if (groups := record.groups) is None:
        return
    if groups.absorbed:
        rows = [
            [
                x.name,
                *(f"{n:,}" for n in (len(x.levels), x.redundant, x.singletons, x.separated_rows)),
            ]
            for x in groups.absorbed
        ]
        header = ["Absorbed", "Levels", "Redundant", "Singletons", "Separated rows"]
        yield Table(header, rows, list(_of_absorbed(record)))
    if groups.random:
        rows = [
            [
                f"{x.term} | {x.group}",
                f"{len(x.levels):,}",
                number(x.std_dev) if x.std_dev else "0",
                " ".join(fixed(each, 3) for each in x.correlations),
            ]
            for x in groups.random
        ]
        if record.model.family.has_dispersion:
            rows.append(["Residual", "", number((record.figures.dispersion or 0) ** 0.5), ""])
        width = 4 if any(x.correlations for x in groups.random) else 3
        how = "REML" if record.model.family.is_quadratic else "Laplace's approximation"
        note = f"The log-likelihood is that of {how}, and the deviance is at the levels' effects."
        yield Table(
            ["Random effects", "Levels", "Std. Dev.", "Correlations"][:width],
            [x[:width] for x in rows],
            [note],
        )


def _of_absorbed(record: Record) -> Iterator[str]:
    assert record.groups is not None
    figures, absorbed = record.figures, record.groups.absorbed
    if figures.deviance is not None and figures.null_deviance:
        name = (
            "R-squared" if record.model.family.is_quadratic else "share of the deviance explained"
        )
        within = number(1 - figures.deviance / figures.null_deviance, 4)
        yield f"The within {name} is {within}. The null model has the absorbed factors alone."
    if any(x.singletons or x.separated_rows for x in absorbed):
        yield (
            "A singleton is a level of one row. A separated level's responses are all at one edge, "
            "such as zero. Rows of either kind tell nothing about the slopes, though they are "
            f"among the {counted(figures.rows, 'row')} counted."
        )
