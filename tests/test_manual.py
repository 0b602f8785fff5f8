"""The manual's examples print what it shows, its links lead somewhere, and its site builds."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from distributed import LocalCluster
from sphinx.cmd.build import build_main

from pyomo_resilience.cli import main
from pyomo_resilience.cli.actions import EXIT_CODES

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)
# `make test-wheel` runs the demo, and the separator has its own tests. A capital word
# stands for something that the reader fills in.
COMMAND = re.compile(r"^pyomo-resilience (?!demo|.*MODULE|.*separator)(.*)", re.M)


def text_of(page):
    return page.read_text(encoding="utf-8")


def each_page(having):
    pages = [page for page in PAGES if re.search(having, text_of(page))]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def scheduler():
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        yield cluster.scheduler_address


@each_page(EXAMPLE)
def test_examples_print_what_is_shown(page, capsys):
    names = {}
    for example in EXAMPLE.finditer(text_of(page)):
        exec(compile(example[1], str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert example[2] in (None, printed)


@each_page(COMMAND)
def test_commands_reach_a_verdict(page, request):
    shutil.copy(ROOT / "testbed" / "plants" / "manual.py", "plant.py")
    for command in COMMAND.findall(text_of(page)):
        words = shlex.split(command, comments=True)
        words = [request.getfixturevalue("scheduler") if w == "ADDRESS" else w for w in words]
        assert main(words) in EXIT_CODES.values(), command


def test_the_site_builds_with_every_public_name(tmp_path):
    from pyomo_resilience import __all__ as public

    assert build_main(["--fail-on-warning", "--quiet", str(ROOT / "docs"), "site"]) == 0
    reference = text_of(tmp_path / "site" / "api.html")
    assert [name for name in public if f'id="pyomo_resilience.{name}"' not in reference] == []


@each_page(r"\]\(")
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]*))?\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def test_every_page_and_picture_is_linked():
    linked = {
        (page.parent / path).resolve()
        for page in PAGES
        for path in re.findall(r"\]\(([^)#]+)", text_of(page))
    }
    files = {*PAGES[1:], *(ROOT / "docs" / "images").iterdir()} - {ROOT / "docs" / "index.md"}
    assert files <= linked
