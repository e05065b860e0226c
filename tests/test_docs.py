"""The Python examples and `fastidx` commands in the docs run and print what is shown, and the links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tools import docs_site

ROOT = Path(__file__).parent.parent
FOLDERS = ".", "docs", "docs/tutorials", "docs/design"
PAGES = [page for folder in FOLDERS for page in sorted((ROOT / folder).glob("*.md"))]
NEED_A_GPU = {"cuda.md"}
RUN_COMMAND = """
import sys, fastidx.cli
def run(*arguments):
    sys.argv = list(arguments)
    try:
        fastidx.cli.main()
    except SystemExit as done:
        assert not done.code, arguments
"""


def program(page):
    parts = []
    for language, text in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        lines = (line for line in text.splitlines() if line.startswith("fastidx ") and "://" not in line)
        commands = [shlex.split(part, comments=True) for line in lines for part in line.split(" && ")]
        parts += [text] if language == "python" else [f"run(*{command})" for command in commands]
    return "\n".join(parts)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if program(page) and page.name not in NEED_A_GPU],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    (tmp_path / "page.py").write_text(RUN_COMMAND + program(page))
    command, environment = [sys.executable, "page.py"], os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    shown = re.findall(r"^```text\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    assert [text for text in shown if text not in done.stdout] == [], done.stdout[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_menu_of_the_site_lists_every_page_and_no_other(tmp_path):
    """Zensical checks the links within pages, but not the menu."""
    docs_site.gather(tmp_path)
    pages = {page.relative_to(tmp_path).as_posix() for page in tmp_path.rglob("*.md") if page.parent.name != "papers"}
    assert set(re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)) == pages
