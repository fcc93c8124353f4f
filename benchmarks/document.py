"""Puts a benchmark's figures into the docs, between <!-- name --> and <!-- /name -->."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(page: str, name: str, figures: str, write: bool) -> None:
    """Always print them; with `write`, also replace the page's."""
    print(f"\n{name}\n\n{figures}", flush=True)
    if write:
        start, end, path = f"<!-- {name} -->\n", f"<!-- /{name} -->", DOCS / page
        pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
        text, found = pattern.subn(lambda _: f"{start}{figures}\n{end}", path.read_text())
        if not found:
            raise SystemExit(f"{path} has no place marked {start}")
        path.write_text(text)
