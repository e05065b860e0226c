"""Prints the core dependencies, one to a line. With `lowest`, each is pinned to its lower bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    print(re.sub(">=([^,]+).*", r"==\1", requirement) if "lowest" in sys.argv else requirement)
