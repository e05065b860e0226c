"""The types of the arguments that many calls share."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

PathLike = str | os.PathLike[str]
Columns = str | Sequence[str] | None
Memory = int | str | None
Options = Mapping[str, Any] | None
