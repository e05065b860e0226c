"""Hugging Face folders, which say which of their files are the data. The others are caches."""

import json
from collections.abc import Callable
from typing import Any

from fastidx.errors import InputError
from fastidx.io.files import child, entries_in, open_bytes
from fastidx.sources.base import reading
from fastidx.sources.options import listing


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


_MANIFESTS: dict[str, Callable[[str], list[str] | None]] = {
    "dataset_dict.json": _hugging_face_splits,
    "dataset_info.json": _hugging_face_shards,
}
