"""Turns records of options into a command's flags, and lists those under headings."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand, TyperGroup

from pilotglm import surroundings
from pilotglm.cli.start_up import PlainHelp, convert_plainly
from pilotglm.cli.terminal import show_failure
from pilotglm_common.errors import UsageError
from pilotglm_common.flags import HEADINGS, OUTPUT, Declared, declared, record_from

SavedModel = Annotated[Path, Argument(metavar="MODEL.json", help="A fit saved with --save.")]
AsJson = Annotated[
    bool, Option("--json", help="Print JSON instead of text.", rich_help_panel=OUTPUT)
]
Exponentiate = Annotated[
    bool, Option("--exponentiate", help="Show odds ratios or rate ratios.", rich_help_panel=OUTPUT)
]
Config = Annotated[
    Path | None,
    Option(metavar="FILE", help="A TOML file with a table [worker].", envvar="PILOTGLM_CONFIG"),
]
Save = Annotated[
    Path | None,
    Option(metavar="FILE", help="Save the fit to this file, as JSON.", rich_help_panel=OUTPUT),
]


def also_from_environment(name: str, metavar: str, text: str) -> Any:
    return Option(f"--{name}", metavar=metavar, help=text, envvar=_variable(name))


def with_records(
    command: Callable[..., None], without: Collection[str] = ()
) -> Callable[..., None]:
    """For Typer: each parameter that is a record of options becomes that record's flags."""
    parameters, records = [], {}
    for each in inspect.signature(command).parameters.values():
        if isinstance(each.annotation, type) and dataclasses.is_dataclass(each.annotation):
            records[each.name] = each.annotation
            parameters += [
                _parameter(x) for x in declared(each.annotation) if x.keyword not in without
            ]
        else:
            parameters.append(each.replace(kind=each.KEYWORD_ONLY))

    @functools.wraps(command)
    def call(**given: Any) -> None:
        given |= {name: record_from(record, given) for name, record in records.items()}
        command(**{name: given[name] for name in inspect.signature(command).parameters})

    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    return call


class Commands(PlainHelp, TyperGroup):
    """The group of them all."""


class GroupedCommand(PlainHelp, TyperCommand):
    """Fills in flags from the surroundings, and lists flags under their headings."""

    def make_context(self, *arguments: Any, **options: Any) -> Any:
        annotations = inspect.get_annotations(self.callback) if self.callback else {}
        for each in self.params:
            convert_plainly(each, annotations.get(each.name or ""))
        return super().make_context(*arguments, **options)

    def parse_args(self, ctx: Any, args: list[str]) -> Any:
        wants_json = "--json" in args
        try:
            rest = super().parse_args(ctx, list(args))
            if self.name == "worker" and (config := ctx.params["config"]):
                ctx.default_map = surroundings.for_a_worker(config, ctx.params)
                ctx.params.clear()
                rest = super().parse_args(ctx, args)
            return rest
        except Exception as error:  # Typer goes on to print it, and to exit with 2
            if wants_json and hasattr(error, "format_message"):
                show_failure(UsageError(error.format_message()))
            raise

    def invoke(self, ctx: Any) -> Any:
        is_given = {name: ctx.get_parameter_source(name).name != "DEFAULT" for name in ctx.params}
        given = {name: value for name, value in ctx.params.items() if is_given[name]}
        if "workers" in ctx.params:
            found = surroundings.for_a_master({**given, "data": given.get("data") or None})
            if isinstance(found.get("workers"), str):
                found["workers"] = [found["workers"]]
            ctx.params |= {name: value for name, value in found.items() if name in ctx.params}
        if "like" in given:
            from pilotglm.api import with_earlier

            flags: list[Any] = self.params
            ctx.params |= {x.name: x.default for x in flags if x.name in given} | with_earlier(
                given
            )
        return super().invoke(ctx)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Typer would group them only through Rich, whose import slows `--help`."""
        order = ["Arguments", "Options", *HEADINGS]
        groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in order}
        for each in self.get_params(ctx):
            plain = "Arguments" if each.param_type_name == "argument" else "Options"
            if line := each.get_help_record(ctx):
                groups[getattr(each, "rich_help_panel", None) or plain].append(line)
        if len(groups["Options"]) == 1:  # --help alone
            groups["Options"] = groups.pop("Options")
        for heading, lines in groups.items():
            if lines:
                with formatter.section(heading):
                    formatter.write_dl(lines)


def _parameter(option: Declared) -> inspect.Parameter:
    keyword, flag, default = option
    name = flag.name or keyword.replace("_", "-")
    kind: Any = list[flag.kind] if flag.repeats else flag.kind  # type: ignore[name-defined]
    if default in (None, dataclasses.MISSING) or flag.repeats:  # the record says what is required
        kind, default = kind | None, None
    details = Option(
        f"--{name}",
        metavar=flag.metavar or None,
        help=flag.help,
        envvar=_variable(name) if flag.from_environment else None,
        rich_help_panel=flag.heading,
    )
    return inspect.Parameter(
        keyword,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, details],
    )


def _variable(flag: str) -> str:
    return f"PILOTGLM_{flag.upper().replace('-', '_')}"
