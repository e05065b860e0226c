"""Replays the log of a Delta table from its last checkpoint. Only files are wanted, which needs no Delta library."""

import json
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from fastidx.errors import InputError
from fastidx.io.files import child, entries_in, open_bytes
from fastidx.sources.options import listing

LOG = "_delta_log"
Partition = dict[str, pa.Scalar]
_Action = dict[str, Any]

_READER_VERSION = 3
# These leave the files' rows as they are, or are refused below where a table really uses them.
_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck"}
_FEATURES |= {"variantType", "variantShredding"}
_CHECKPOINT_COLUMNS = "add.path", "add.deletionVector", "add.partitionValues", "metaData", "protocol", "sidecar"
_TYPES = {
    "string": pa.large_string(),
    "long": pa.int64(),
    "integer": pa.int32(),
    "short": pa.int16(),
    "byte": pa.int8(),
    "float": pa.float32(),
    "double": pa.float64(),
    "boolean": pa.bool_(),
    "binary": pa.large_binary(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
}


def live_files(folder: str) -> dict[str, Partition]:
    """The files of the latest version, by their paths within the folder, with their partitions' values."""
    live: dict[str, _Action] = {}
    latest: _Action = {"protocol": {}, "metaData": {}}
    for actions in _versions(folder):
        for action in actions:
            if removed := action.get("remove"):
                live.pop(unquote(removed["path"]), None)
            if action.get("sidecar"):
                raise _unsupported(folder, "has sidecar files")
            latest |= {name: action[name] for name in latest if action.get(name)}
        live |= {unquote(action["add"]["path"]): action["add"] for action in actions if action.get("add")}
    _check_readable(folder, latest["protocol"], latest["metaData"])
    if any(added.get("deletionVector") or re.match(r"/|\w+:/", added["path"]) for added in live.values()):
        raise _unsupported(folder, "has deletion vectors or files elsewhere")
    partitions: dict[str, Partition] = {path: {} for path in live}
    written = [dict(added.get("partitionValues") or {}) for added in live.values()]
    for name, kind in _partition_types(latest["metaData"]):
        values = _typed([own.get(name) or None for own in written], kind)  # the protocol takes "" for a null
        for partition, value in zip(partitions.values(), values, strict=True):
            partition[name] = value
    return partitions


def _check_readable(folder: str, protocol: _Action, metadata: _Action) -> None:
    if (version := protocol.get("minReaderVersion") or 1) > _READER_VERSION:
        raise _unsupported(folder, f"needs a reader of version {version}")
    features = protocol.get("readerFeatures") or ()
    if unknown := [name for name in features if name.removesuffix("-preview") not in _FEATURES]:
        raise _unsupported(folder, f"needs a reader that knows {listing(unknown)}")
    if dict(metadata.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        raise _unsupported(folder, "maps its columns")


def _partition_types(metadata: _Action) -> Iterator[tuple[str, pa.DataType]]:
    for name in metadata.get("partitionColumns") or ():
        fields = json.loads(metadata["schemaString"])["fields"]
        kind = next(field["type"] for field in fields if field["name"].lower() == name.lower())
        digits = re.fullmatch(r"decimal\((\d+), *(\d+)\)", kind)
        yield name, pa.decimal128(int(digits[1]), int(digits[2])) if digits else _TYPES.get(kind, pa.large_string())


def _typed(texts: list[str | None], kind: pa.DataType) -> pa.Array:
    if pa.types.is_timestamp(kind) and kind.tz:  # the log may leave the zone out
        texts = [text and (text if re.search(r":.*[-+Z]", text) else text + "Z") for text in texts]
    return pa.array(texts, pa.large_string()).cast(kind)


def _versions(folder: str) -> Iterator[list[_Action]]:
    """The actions of the last whole checkpoint, and of each commit after it."""
    import pyarrow.parquet as pq

    log, commits, checkpoints, last = child(folder, LOG), {}, dict[tuple[int, int], list[str]](), -1
    for name in entries_in(log):
        if re.fullmatch(r"\d{20}\.json", name):
            commits[int(name[:20])] = name
        elif found := re.fullmatch(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet", name):
            checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(name)
        if re.match(r"\d{20}\.(json$|checkpoint\.)", name):
            last = max(last, int(name[:20]))
    start = max((key for key, parts in checkpoints.items() if len(parts) >= key[1]), default=(-1, 0))
    for name in checkpoints.get(start, ()):
        with open_bytes(child(log, name)) as file:
            yield pq.ParquetFile(file).read(list(_CHECKPOINT_COLUMNS)).to_pylist()
    for version in range(start[0] + 1, last + 1):
        if version not in commits:
            raise _unsupported(folder, f"lacks version {version} of its log, or has a checkpoint of a later kind")
        with open_bytes(child(log, commits[version])) as file:
            yield [json.loads(line) for line in file if line.strip()]


def _unsupported(folder: str, reason: str) -> InputError:
    return InputError(
        f"{folder} is a Delta table that {reason}: "
        "with the program that wrote it, export it to Parquet outside that folder"
    )
