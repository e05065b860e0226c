"""Replays the log of a Spark streaming job's output. A task that failed or ran twice leaves files that it lacks."""

import itertools
import json
import os
import re
from urllib.parse import unquote

from fastidx.errors import InputError
from fastidx.io.files import child, entries_in, read_bytes
from fastidx.sources.logs.delta import Partition

LOG = "_spark_metadata"


def live_files(folder: str) -> dict[str, Partition]:
    """The committed files, by their paths within the folder. Only those paths say what their partitions are."""
    log, live = child(folder, LOG), dict[str, Partition]()
    names = {
        int(name.split(".")[0]): name for name in sorted(entries_in(log)) if re.fullmatch(r"\d+(\.compact)?", name)
    }
    start = max((batch for batch, name in names.items() if name.endswith(".compact")), default=0)
    for batch in range(start, max(names, default=-1) + 1):
        lines = read_bytes(child(log, names[batch])).splitlines() if batch in names else []
        if lines[:1] != [b"v1"]:
            raise InputError(
                f"{folder} was written by a Spark stream, and batch {batch} of its log is missing or of an unknown "
                "version: with Spark, export it to Parquet outside that folder"
            )
        for entry in map(json.loads, filter(None, lines[1:])):
            path = _within(folder, unquote(entry["path"]))
            live[path] = {}
            if entry.get("action") == "delete":
                del live[path]
    return live


def _within(folder: str, path: str) -> str:
    """The log has the paths that the job wrote to, and the folder may have been moved since."""
    *folders, name = path.split("/")
    own = os.path.basename(os.path.abspath(folder))
    partitions = itertools.takewhile(lambda part: "=" in part and part != own, reversed(folders))
    return "/".join([*reversed(list(partitions)), name])
