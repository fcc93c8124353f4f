"""Writes the reference pages that come from the docstrings and the flags. `make docs` runs it."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from typer.main import get_command

import pilotglm
from pilotglm.cli.main import application
from pilotglm_common.flags import HEADINGS

_NOTICE = "<!-- docs/generate.py writes this page. Change the source, and run make docs. -->"
_COMMAND_LINE = """\
Each command also shows this help when it is given `--help`. Results go to standard output, and
progress and warnings go to standard error.

| Exit code | Meaning |
| --- | --- |
| 0 | The command succeeded, perhaps with [warnings](warnings.md). |
| 1 | A worker failed, or something else went wrong that is no fault of the command or the data. |
| 2 | The command or the data is at fault. |
| 3 | An [exchange](../guides/fit-across-hospitals.md) is waiting for replies. |
| 4 | The fit was rejected by `--fail-on` or `--expect-rows`, and was not saved. |"""
_PYTHON = """\
These names and [`pilotglm.sklearn`](../guides/work-in-python.md#in-a-scikit-learn-pipeline) are the
whole public interface, and later releases keep them. `pilotglm.__version__` is the version as text.
The examples follow one another, and start from `import pilotglm` and the files
that `pilotglm demo --write-shards flights` writes."""


def pages() -> dict[Path, str]:
    """The text that each generated page should have."""
    folder = Path(__file__).parent / "reference"
    parts = {
        "command-line.md": ["# The command line", _NOTICE, _COMMAND_LINE, *_commands()],
        "python.md": ["# The Python interface", _NOTICE, _PYTHON, *_names()],
    }
    return {folder / name: "\n\n".join(own) + "\n" for name, own in parts.items()}


def public_objects() -> Iterator[tuple[str, Any]]:
    """Every public function, class, method and property, in the order of the page."""
    first = [
        "fit",
        "load",
        "describe",
        "compare",
        "Fit",
        "Evaluation",
        "Description",
        "Comparison",
        "PilotGLMError",
    ]
    for name in dict.fromkeys([*first, *(x for x in pilotglm.__all__ if x != "__version__")]):
        yield f"pilotglm.{name}", (found := getattr(pilotglm, name))
        members = vars(found).items() if inspect.isclass(found) else ()
        own = ((k, x) for k, x in members if callable(x) or isinstance(x, property))
        yield from ((f"{name}.{k}", member) for k, member in own if not k.startswith("_"))


def _commands() -> Iterator[str]:
    group: Any = get_command(application())
    for name, command in group.commands.items():
        needed = (
            _spelled(x) for x in command.params if x.required or x.name in ("formula", "family")
        )
        yield f"## pilotglm {name}"
        yield str(command.help)
        yield f"Usage: `{' '.join(['pilotglm', name, *needed])} [OPTIONS]`"
        for heading in (None, *HEADINGS):
            if rows := [_flag(x) for x in command.params if x.rich_help_panel == heading]:
                yield _table([heading or "Argument", "Meaning"], rows)


def _spelled(flag: Any) -> str:
    if flag.param_type_name == "argument":
        return str(flag.metavar)
    return str(flag.opts[0] if flag.is_flag else f"{flag.opts[0]} {flag.metavar}")


def _flag(flag: Any) -> list[str]:
    text = re.sub(r"(?<![\w-])(--[a-z-]+|PILOTGLM_\w+)", r"`\1`", flag.help)
    text = re.sub(r"(?<!\w)'([^']+)'(?!\w)", r"`'\1'`", text)
    if flag.default not in (None, "") and flag.default is not False and flag.show_default:
        text += f" The default is `{flag.default}`."
    return [f"`{_spelled(flag)}`", text]


def _names() -> Iterator[str]:
    for name, found in public_objects():
        yield f"{'##' if name.startswith('pilotglm.') else '###'} {name}"
        parameters = inspect.signature(found).parameters if inspect.isfunction(found) else {}
        if inspect.isfunction(found):
            yield f"`{name.rpartition('.')[2]}({_call(found)})`"
        for section in griffe.Docstring(inspect.getdoc(found) or "").parse(
            "google", warnings=False
        ):
            if section.kind == "parameters":
                rows = [
                    [f"`{x.name}`", _default(parameters[x.name]), x.description]
                    for x in section.value
                ]
                yield _table(["Argument", "Default", "Meaning"], rows)
            elif section.kind == "examples":
                yield from (f"```pycon\n{text}\n```" for _, text in section.value)
            else:
                yield section.value


def _call(function: Any) -> str:
    """The signature without types. A long list of keywords is left to the table below it."""
    signature = inspect.signature(function)
    own = [x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"]
    return str(inspect.Signature(own[:8]))[1:-1] + ", ..." * (len(own) > 8)


def _default(parameter: inspect.Parameter) -> str:
    return "" if parameter.default is parameter.empty else f"`{parameter.default!r}`"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" ".join(x.split()).replace("|", "\\|") for x in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content)
