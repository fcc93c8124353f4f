"""The `pilotglm` command: its subcommands, and the one place where errors become exit codes."""

import contextlib
import os
import sys
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

from pilotglm.cli import (
    answer,
    demo,
    describe,
    evaluate,
    files,
    fit,
    predict,
    saved,
    status,
    worker,
)
from pilotglm.cli.flags import Commands, GroupedCommand, with_records
from pilotglm.cli.signals import unwind_on_signals
from pilotglm.cli.start_up import seldom_collecting
from pilotglm.cli.terminal import say, show_failure
from pilotglm_common import __version__, cgroups
from pilotglm_common.errors import (
    DataError,
    PilotGLMError,
    RejectedError,
    RepliesPendingError,
    UsageError,
)

_EXIT_CODES = ((UsageError, 2), (DataError, 2), (RepliesPendingError, 3), (RejectedError, 4))

# Each with the flags of its records that it does not take.
_COMMANDS: dict[Callable[..., None], tuple[str, ...]] = {
    demo.demo: (),
    describe.describe: (),
    fit.fit: (),
    evaluate.evaluate: (),
    worker.worker: (),
    answer.answer: (),
    status.status: (),
    status.health: ("token_file", "insecure"),
    files.shard: (),
    predict.predict: ("exchange", "sites", "min_cell", "memory", "threads"),
    saved.contrast: (),
    saved.compare: (),
    saved.export: (),
    files.report: (),
}


def application(name: str = "") -> typer.Typer:
    """With only the command of that name, if there is one, since each takes time to prepare."""
    app = typer.Typer(
        cls=Commands,
        help="Generalized linear models on sharded data, in two communication rounds.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for command in [x for x in _COMMANDS if x.__name__ == name] or _COMMANDS:
        app.command(cls=GroupedCommand)(with_records(command, _COMMANDS[command]))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pilotglm {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def repeat_data_flag(arguments: list[str]) -> list[str]:
    """Turn `--data a b`, as a shell glob yields it, into `--data a --data b`."""
    result: list[str] = []
    listing = False
    for argument in arguments:
        # A formula or a saved model after the paths is still the command's own argument.
        saved = argument.endswith(".json") and not argument.endswith(".metadata.json")
        own = saved or ("~" in argument and not os.path.exists(argument))
        if result[-1:] == ["--data"] or argument.startswith("--data="):
            listing = True
        elif argument.startswith("-") or (own and "://" not in argument):
            listing = False
        elif listing:
            result.append("--data")
        result.append(argument)
    return result


def main() -> NoReturn:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its log would only repeat our errors
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")  # or idle threads spin for 0.1 s
    if (quota := cgroups.cores()) is not None:  # BLAS and Arrow would count the host's cores
        os.environ.setdefault("OMP_NUM_THREADS", str(min(quota, os.cpu_count() or 1)))
    unwind_on_signals()
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # it was closed, as by >&-
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with contextlib.nullcontext() if sys.argv[1:2] == ["worker"] else seldom_collecting():
        execute(sys.argv[1:])


def execute(arguments: list[str]) -> NoReturn:
    """Run one command, and exit with its code. Unlike `main`, it leaves the process as it is."""
    try:
        application(*arguments[:1])(repeat_data_flag(arguments), prog_name="pilotglm")
    except PilotGLMError as error:
        failure = error
    except MemoryError:
        failure = PilotGLMError(
            "Out of memory. Lower --memory or --pilot-size, or fit fewer coefficients."
        )
    except Exception as error:
        if os.environ.get("PILOTGLM_TRACEBACK"):
            raise
        failure = PilotGLMError(
            f"Unexpected {type(error).__name__}: {error}. PILOTGLM_TRACEBACK=1 shows where."
        )
    say("Waiting" if isinstance(failure, RepliesPendingError) else "Error", str(failure))
    if "--json" in arguments:
        show_failure(failure)
    sys.exit(next((code for kind, code in _EXIT_CODES if isinstance(failure, kind)), 1))
