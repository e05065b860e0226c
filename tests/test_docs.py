"""The Python examples and `fastidx` commands in the docs run and print what is shown, and the links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/tutorials/*.md"))]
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
        commands = [shlex.split(line, comments=True) for line in lines]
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
