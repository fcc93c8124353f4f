"""The manual is true: its examples run, its links lead somewhere, and its lists match the code."""

import ast
import doctest
import inspect
import re
import subprocess
import sys

import pytest

import pilotglm
from docs import generate
from pilotglm.formula.calls.table import _CALLS
from pilotglm_common.warning_codes import CODES
from pilotglm_worker.answers.no_rows.census import OWN_BASIS
from pilotglm_worker.policy.small_cells import WITHHELD
from tests.commands import ROOT, free_address, run
from tests.examples import ORDER, blocks_of, is_printed, run_examples

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
WITH_EXAMPLES = [
    pytest.param(page, id=page.stem, marks=[pytest.mark.spark] * ("spark" in page.stem))
    for page in PAGES
    if any(x.language in ("sh", "python") and "tested by" not in x.comment for x in blocks_of(page))
]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_a_pages_examples_run_and_print_what_it_shows(page, tmp_path):
    if "spark" in page.stem:
        pytest.importorskip("pyspark")
    printed = run_examples(page, tmp_path)
    shown = [x.text for x in blocks_of(page) if x.language == "text" and not x.comment]
    assert shown and [x for x in shown if not is_printed(x, printed)] == [], printed


def test_output_that_was_not_printed_is_noticed():
    assert is_printed("a  1\n...\nCost: 2 s\n", "a 1\nb 2\nCost: 3 s")
    assert not is_printed("a 1\nc 3\n", "a 1\nb 2\nc 3")
    assert not is_printed("c 3\n...\na 1\n", "a 1\nb 2\nc 3")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_block_is_run_by_some_test(page):
    for comment, language, _ in blocks_of(page):
        if comment.startswith("tested by "):
            assert (ROOT / comment.removeprefix("tested by ")).is_file()
        elif language == "pycon":
            assert page in generate.pages()
        else:
            assert language in ("sh", "python", "text") and comment in ("", "diagram", *ORDER)


@pytest.mark.slow
def test_the_docstrings_examples_run_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("demo", "--write-shards", "flights")
    text = "\n\n".join(inspect.getdoc(found) for _, found in generate.public_objects())
    text = re.sub(r"(?m)^( +)(?=\w+(Error|Warning): )", r"\1pilotglm_common.errors.", text)
    text = text.replace("127.0.0.1:50051", free_address())
    examples = doctest.DocTestParser().get_doctest(text, {"pilotglm": pilotglm}, "API", None, 0)
    found = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert found.attempted > 30 and not found.failed


def test_every_public_name_has_an_example():
    found = generate.public_objects()
    assert [name for name, own in found if ">>> " not in (own.__doc__ or "")] == []


def test_every_public_attribute_is_documented(table):
    fit = pilotglm.fit("y ~ x1", family="binomial", data=table)
    for result in (fit, fit.evaluate(table)):
        names = [name for name in vars(result) if not name.startswith("_")]
        assert [name for name in names if f"`{name}`" not in result.__doc__] == []


def test_the_generated_pages_are_up_to_date():
    for path, text in generate.pages().items():
        assert path.read_text() == text, "run make docs"


def test_the_list_of_warnings_is_that_of_the_code():
    """All but two codes are written where their `Notice` is made."""
    files = (x for root in ("common", "worker", "master") for x in (ROOT / root).rglob("*.py"))
    given = {OWN_BASIS, WITHHELD} | {
        node.args[0].value
        for path in files
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Notice"
        if node.args and isinstance(node.args[0], ast.Constant)
    }
    page = (DOCS / "reference" / "warnings.md").read_text()
    listed = re.findall(r"(?m)^\| `([a-z-]+)` \| \S.*\. \| \S.*\. \|$", page)
    assert sorted(listed) == sorted(given) == sorted(CODES)


def test_every_function_of_the_formulas_is_listed():
    page = (DOCS / "reference" / "formulas.md").read_text()
    quoted = set(
        re.findall(r"[\w.]+", " ".join(re.findall(r"`([^`\n]+)`", page.replace("``", ""))))
    )
    assert sorted(set(_CALLS) - {name.removeprefix("np.") for name in quoted}) == []


def test_every_flag_that_a_page_names_exists():
    flags = set(re.findall(r"--[a-z][a-z0-9-]*", "".join(generate.pages().values())))
    of_other_programs = {
        "--archives",
        "--build",
        "--rm",
        "--volumes",
        "--tag",
        "--help",
        "--wait",
        "--no-deps",
    }
    for page in (x for x in PAGES if x.stem not in ("accuracy", "architecture", "paper")):
        named = set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", page.read_text()))
        assert named <= flags | of_other_programs, page.name


def test_the_readmes_links_lead_to_a_page_and_a_heading():
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", PAGES[0].read_text()):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (ROOT / target).read_text())
            assert anchor in [x.lower().replace(" ", "-") for x in headings]


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link_and_can_be_searched(tmp_path):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", DOCS, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "tweedi" in (tmp_path / "searchindex.js").read_text()
