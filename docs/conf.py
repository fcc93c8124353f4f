"""Settings for Sphinx, which `make docs` runs. The pages themselves are plain Markdown."""

import re
from typing import Any

project = html_title = "pilotglm"
extensions = ["myst_parser"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
smartquotes = False  # they would turn --flag into a dash


def add_navigation(_: Any, page: str, source: list[str]) -> None:
    """Make the sidebar from the links under each heading of the index, so pages are listed once."""
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption, pages = section.partition("\n")[0], re.findall(r"\]\(([\w/-]+)\.md\)", section)
        lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def setup(app: Any) -> None:
    app.connect("source-read", add_navigation)
