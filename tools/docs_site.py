"""Gathers the pages of the site into build/docs, where Zensical reads them.

python -m tools.docs_site

Some pages lie outside docs/, so the links to and from them are mended on the way.
"""

from __future__ import annotations

import posixpath
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
    "data/README.md": "samples.md",
}


def in_site(source: str) -> str:
    return PAGES.get(source, source.removeprefix("docs/"))


def with_site_links(markdown: str, source: str) -> str:
    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        return f"]({posixpath.relpath(in_site(target), posixpath.dirname(in_site(source)) or '.')}"

    markdown = re.sub(r"\[(\w+)\.md\]\(", r"[\1](", markdown)  # on the site, pages are not files
    return re.sub(r"\]\((?!https?:)([\w./-]+\.(?:md|png|json))", moved, markdown)


def gather(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", folder)
    for source in [*PAGES, *(page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md"))]:
        markdown = (ROOT / source).read_text(encoding="utf-8")
        (folder / in_site(source)).write_text(with_site_links(markdown, source), encoding="utf-8")


if __name__ == "__main__":
    gather(ROOT / "build" / "docs")
