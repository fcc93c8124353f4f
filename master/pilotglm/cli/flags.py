"""Turns records of options into a command's flags, and lists those under headings."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from pilotglm_common.flags import HEADINGS, OUTPUT, Declared, declared, record_from

SavedModel = Annotated[Path, Argument(metavar="MODEL.json", help="A fit saved with --save.")]
AsJson = Annotated[
    bool, Option("--json", help="Print JSON instead of text.", rich_help_panel=OUTPUT)
]
Exponentiate = Annotated[
    bool, Option("--exponentiate", help="Show odds ratios or rate ratios.", rich_help_panel=OUTPUT)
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


class GroupedCommand(TyperCommand):
    """Typer groups flags only through Rich, whose import would slow `--help`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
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
    if default is None or flag.repeats:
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
        default=inspect.Parameter.empty if default is dataclasses.MISSING else default,
        annotation=Annotated[kind, details],
    )


def _variable(flag: str) -> str:
    return f"PILOTGLM_{flag.upper().replace('-', '_')}"
