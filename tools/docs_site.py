"""A MkDocs hook that makes pages of the Markdown files outside docs/, and mends the links to and from them."""

from __future__ import annotations

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
    "data/README.md": "samples.md",
}
SOURCES = {page: source for source, page in PAGES.items()}


def on_files(files: Files, config: Any) -> Files:
    for source, page in PAGES.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    name = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(name, f"docs/{name}"))

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[1]))
        in_site = PAGES.get(target, target.removeprefix("docs/"))
        return f"]({posixpath.relpath(in_site, posixpath.dirname(name) or '.')}"

    markdown = re.sub(r"\[(\w+)\.md\]\(", r"[\1](", markdown)  # on the site, pages are not files
    return re.sub(r"\]\((?!https?:)([\w./-]+\.(?:md|png|json))", moved, markdown)
