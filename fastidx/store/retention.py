"""How long the files of a replaced version stay.

A local file that is mapped outlives its deletion. On a network file system, a deletion by another host takes the pages
away, and the system ends the reader. A reader of an object store fetches its ranges as it goes.
"""

import math
import os
import time

from fastidx.errors import InputError
from fastidx.io.mounts import is_shared
from fastidx.io.places import Place, Url
from fastidx.store.manifest import Manifest

HOURS_VARIABLE = "FASTIDX_KEEP_REPLACED_HOURS"
_SHARED_HOURS = 24.0


def kept_files(folder: Place, old: Manifest | None, new: Manifest) -> tuple[tuple[str, int], ...]:
    """The files that stay although `new` does not hold them, each with the time at which it was replaced."""
    if old is None:
        return ()
    now = int(time.time())
    replaced = [*old.replaced, *((name, now) for name in sorted(old.held_names() - new.held_names()))]
    seconds = 3600 * _hours(folder) if replaced else 0
    return tuple((name, since) for name, since in replaced if seconds and now - since < seconds)


def stated_hours() -> float | None:
    if not (text := os.environ.get(HOURS_VARIABLE)):
        return None
    try:
        hours = float(text)
    except ValueError:
        hours = math.nan
    if not hours >= 0:
        raise InputError(f"{HOURS_VARIABLE} is {text!r}: set it to a number of hours, such as 24 or 0, or unset it")
    return hours


def _hours(folder: Place) -> float:
    if (hours := stated_hours()) is not None:
        return hours
    return _SHARED_HOURS if isinstance(folder, Url) or is_shared(folder) else 0.0
