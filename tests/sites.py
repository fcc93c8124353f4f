"""Sites that answer an exchange within the test's process, as `pilotglm answer` does."""

import contextlib
import io

import pilotglm
from pilotglm.cli.answer import answer
from pilotglm_worker.reading.text.options import TextOptions


def reply(folder, site, number, data, min_cell=5, min_subcell=None):
    """Returns what the owner is shown."""
    request, out = (folder / site / f"{kind}-{number}.json" for kind in ("request", "reply"))
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        answer(
            request,
            [str(data)],
            out,
            min_cell,
            reading=TextOptions(),
            min_subcell=min_subcell,
        )
    return shown.getvalue()


def by_files(formula, folder, sites, min_cell=5, until=100, **options):
    """`sites` maps names to paths. Returns the fit, or None where round `until` is asked for."""
    while True:
        try:
            return pilotglm.fit(formula, exchange=folder, sites=list(sites), **options)
        except pilotglm.RepliesPendingError as pending:
            number = int(str(pending).split()[1])
            if number == until:
                return None
            for site in pending.sites:
                reply(folder, site, number, sites[site], min_cell)
