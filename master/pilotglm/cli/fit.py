"""`pilotglm fit`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pilotglm.cli import flags
from pilotglm.cli.terminal import progress_bar, say
from pilotglm_common.settings import DEFAULT_MEMORY, DEFAULT_TIMEOUT

_FAMILIES = (
    "gaussian, binomial, poisson, gamma, inverse-gaussian, tweedie, negative-binomial, "
    "quasibinomial or quasipoisson."
)
_LINKS = "logit, probit, cloglog, log, identity, inverse, 1/mu^2 or sqrt. Default: as in R."
_METHODS = "corrected, one-step, pilot, global, one-shot or csl."


def fit(
    formula: Annotated[
        str, Argument(metavar="FORMULA", help="As in R: 'late ~ distance + C(month)'.")
    ],
    family: Annotated[str, Option(metavar="NAME", help=_FAMILIES)],
    data: Annotated[
        list[str] | None,
        Option(metavar="PATH...", help="Shards to read here: files, folders or URLs."),
    ] = None,
    workers: flags.Workers = None,
    link: Annotated[str | None, Option(metavar="NAME", help=_LINKS)] = None,
    power: Annotated[float | None, Option(metavar="P", help="Tweedie's variance power.")] = None,
    theta: Annotated[
        float | None, Option(metavar="T", help="The negative binomial's shape.")
    ] = None,
    weights: Annotated[str | None, Option(metavar="COLUMN", help="Prior weights, as in R.")] = None,
    test: Annotated[
        list[str] | None,
        Option(metavar="H", help="Test terms ('a, b') or values ('x1 = 1, x2 = 2'). Repeatable."),
    ] = None,
    anova: Annotated[bool, Option("--anova", help="Test every term that can be dropped.")] = False,
    cov: Annotated[str, Option(metavar="KIND", help="model, or robust (HC0).")] = "model",
    method: Annotated[str, Option(metavar="NAME", help=_METHODS)] = "corrected",
    sampling: Annotated[str, Option(metavar="KIND", help="guarded or simple.")] = "guarded",
    pilot_size: Annotated[
        int | None,
        Option(metavar="ROWS", help="Pilot rows over all shards, before the guards add theirs."),
    ] = None,
    pilot_fraction: Annotated[
        float | None, Option(metavar="F", help="The same, as a share of each shard.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same answer.")] = 0,
    max_rounds: Annotated[
        int | None, Option(metavar="N", help="More than 2, the default, goes on to the exact MLE.")
    ] = None,
    exponentiate: flags.Exponentiate = False,
    as_json: flags.AsJson = False,
    save: Annotated[Path | None, Option(metavar="FILE", help="Also write the JSON here.")] = None,
    memory: Annotated[str, Option(metavar="SIZE", help="Cache for --data.")] = DEFAULT_MEMORY,
    threads: Annotated[int | None, Option(metavar="N", help="Default: every core.")] = None,
    timeout: flags.Timeout = DEFAULT_TIMEOUT,
    tls_ca: flags.TlsCa = None,
    tls_cert: flags.TlsCert = None,
    tls_key: flags.TlsKey = None,
    token_file: flags.TokenFile = None,
    insecure: flags.Insecure = False,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    skip_lines: flags.SkipLines = None,
    na: flags.Na = None,
    as_text: flags.AsText = None,
) -> None:
    """Fit a model on local shards or on running workers."""
    from pilotglm.display import formatting, text
    from pilotglm.files.atomic import check_not_input, check_writable
    from pilotglm.options import FitOptions
    from pilotglm.results import storage
    from pilotglm.running import Where, run
    from pilotglm_common.model.families import choose_family
    from pilotglm_worker.reading.text.options import TextOptions

    options = FitOptions(
        formula=formula,
        family=choose_family(family, link, power, theta),
        weights=weights,
        tests=tuple(test or ()),
        anova=anova,
        method=method,
        sampling=sampling,
        pilot_size=pilot_size,
        pilot_fraction=pilot_fraction,
        seed=seed,
        max_rounds=max_rounds,
        cov=cov,
    )
    where = Where(
        data or None,
        workers or None,
        memory,
        threads,
        timeout,
        tls_ca,
        tls_cert,
        tls_key,
        token_file,
        insecure,
        TextOptions.checked(encoding, delimiter, decimal, skip_lines, na, as_text),
    )
    if exponentiate:
        formatting.ratio_name(options.family)
    if save is not None:
        check_writable(save)
        check_not_input(save, data or ())
    with progress_bar() as show:
        record = run(
            options, where, lambda number, done, total: show(f"Round {number}", done, total)
        )
    if as_json:
        sys.stdout.write(storage.to_json(record))
    else:
        print(text.summary(record, exponentiate, with_warnings=False))
    sys.stdout.flush()
    for notice in record.warnings:
        say("Warning", notice.message)
    if save is not None:
        storage.write(record, save)
