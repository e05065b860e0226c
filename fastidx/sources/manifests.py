"""Folders that say which of their files are the data. The others may be old versions or caches."""

import json
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from fastidx.errors import InputError
from fastidx.io.files import child, entries_in, open_bytes
from fastidx.sources.base import reading
from fastidx.sources.options import listing

_DELTA_LOG = "_delta_log"


def listed_files(folder: str, names: list[str]) -> list[str] | None:
    """The files that the folder's manifest lists, or None if it has none. `names` are the folder's entries."""
    for marker, read in _MANIFESTS.items():
        if marker in names:
            with reading(child(folder, marker)):
                if (files := read(folder)) is not None:
                    return files
    return None


def _loaded(folder: str, name: str) -> Any:
    with open_bytes(child(folder, name)) as file:
        return json.load(file)


def _hugging_face_splits(folder: str) -> list[str] | None:
    splits = _loaded(folder, "dataset_dict.json")["splits"]
    if len(splits) > 1:
        raise InputError(
            f"{folder} has the splits {listing(splits)}: name those that you want, such as {child(folder, splits[0])}"
        )
    return _hugging_face_shards(child(folder, splits[0]))


def _hugging_face_shards(folder: str) -> list[str] | None:
    names = entries_in(folder)
    if "state.json" in names and "_data_files" in (state := _loaded(folder, "state.json")):
        return [child(folder, entry["filename"]) for entry in state["_data_files"]]
    # In the library's cache, the results of `map` lie beside the shards.
    shards = [name for name in names if name.endswith(".arrow") and not name.startswith("cache-")]
    return [child(folder, name) for name in shards] or None


def _delta_parts(folder: str) -> list[str]:
    """Replay the log from its last checkpoint. Only the files' names are wanted, which needs no Delta library."""
    log = child(folder, _DELTA_LOG)
    live: dict[str, dict[str, Any]] = {}
    for actions in _delta_versions(folder, log):
        for action in actions:
            if removed := action.get("remove"):
                live.pop(removed["path"], None)
            settings = dict((action.get("metaData") or {}).get("configuration") or {})
            if settings.get("delta.columnMapping.mode", "none") != "none" or action.get("sidecar"):
                raise _unsupported_delta(folder, "maps its columns or has sidecar files")
        live |= {action["add"]["path"]: action["add"] for action in actions if action.get("add")}
    if any(added.get("deletionVector") or "://" in path for path, added in live.items()):
        raise _unsupported_delta(folder, "has deletion vectors or files elsewhere")
    return [child(folder, unquote(path)) for path in live]


def _delta_versions(folder: str, log: str) -> list[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and of each commit after it."""
    import pyarrow.parquet as pq

    commits, checkpoints = {}, dict[int, list[str]]()
    for name in entries_in(log):
        if re.fullmatch(r"\d{20}\.json", name):
            commits[int(name[:20])] = name
        elif re.fullmatch(r"\d{20}\.checkpoint(\.\d{10}\.\d{10})?\.parquet", name):
            checkpoints.setdefault(int(name[:20]), []).append(name)
    whole = (at for at, parts in checkpoints.items() if len(parts) >= int((parts[0].split(".")[3:4] or ["1"])[0]))
    start, versions = max(whole, default=-1), [list[dict[str, Any]]()]
    for name in checkpoints.get(start, ()):
        with open_bytes(child(log, name)) as file:
            table = pq.ParquetFile(file).read(["add.path", "add.deletionVector", "metaData.configuration", "sidecar"])
        versions[0] += table.to_pylist()
    for version in range(start + 1, max(commits, default=-1) + 1):
        if version not in commits:
            raise _unsupported_delta(folder, f"lacks version {version} of its log")
        with open_bytes(child(log, commits[version])) as file:
            versions.append([json.loads(line) for line in file if line.strip()])
    return versions


def _unsupported_delta(folder: str, reason: str) -> InputError:
    return InputError(f"{folder} is a Delta table that {reason}: export it to Parquet with the program that wrote it")


def _refuse_hudi(folder: str) -> None:
    raise InputError(f"{folder} is a Hudi table, which keeps old versions of its files: export it to Parquet")


_MANIFESTS: dict[str, Callable[[str], list[str] | None]] = {
    "dataset_dict.json": _hugging_face_splits,
    "dataset_info.json": _hugging_face_shards,
    _DELTA_LOG: _delta_parts,
    ".hoodie": _refuse_hudi,
}
