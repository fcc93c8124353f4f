"""Shortens the start and the end of a command, for which a small fit would mostly wait."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

_PLAIN: dict[Any, Callable[[Any], Any]] = {
    str: str,
    str | None: str,
    list[str] | None: list,
    Path | None: Path,
}


@contextlib.contextmanager
def seldom_collecting() -> Iterator[None]:
    """Imports make many objects and no garbage, which the collector would search again and again.

    Arrays are freed by their reference counts, so they do not wait for it.
    """
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.freeze()  # or the exit would search them once more


def convert_plainly(parameter: Any, annotation: Any) -> None:
    """Recent Typers import Pydantic to check even text, and that takes as long as a small fit."""
    kind = get_args(annotation)[0] if get_origin(annotation) is Annotated else annotation
    convert, checked = _PLAIN.get(kind), parameter.process_value

    def process_value(ctx: Any, value: Any) -> Any:
        if value is None or value is parameter.default:
            return checked(ctx, value) if parameter.required else value
        is_text = isinstance(value, list | tuple if parameter.multiple else str)
        return convert(value) if convert and is_text and value else checked(ctx, value)

    if hasattr(parameter, "get_runtime_param") and not parameter.callback and parameter.nargs == 1:
        parameter.process_value = process_value


class PlainHelp:
    """The same for `--help`, whose value Typer checks unless it is a bool."""

    def get_help_option(self, ctx: Any) -> Any:
        option = super().get_help_option(ctx)  # type: ignore[misc]
        if hasattr(option, "get_runtime_param"):
            option.default = False
        return option
