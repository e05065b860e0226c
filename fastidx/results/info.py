"""Describes an index."""

import math
from typing import Any

import numpy as np

from fastidx._util.progress import printable
from fastidx.results.buckets import bucket_sizes
from fastidx.store.manifest import Manifest
from fastidx.views.view import IndexView

_SKEWED_SHARE, _SKEWED_RATIO, _SKEWED_ROWS = 0.05, 20, 1000
_MANY_SEGMENTS = 32


def describe(view: IndexView, newest: Manifest) -> dict[str, Any]:
    """The tags are those of the `newest` version, which is the view's own unless that is a tagged one."""
    snapshot, manifest, sizes = view.snapshot, view.snapshot.manifest, bucket_sizes(view)[1]
    family = dict(manifest.model["family"])
    buckets = {
        "count": len(sizes),
        "mean": float(sizes.mean()) if len(sizes) else 0.0,
        "median": float(np.median(sizes)) if len(sizes) else 0.0,
        "largest": int(sizes.max(initial=0)),
    }
    return {
        "path": str(snapshot.folder),
        "format_version": manifest.format_version,
        "version": manifest.version,
        "rows": manifest.live_rows,
        "deleted": sum(segment.deleted for segment in manifest.segments),
        "skipped": manifest.skipped,
        "form": manifest.form,
        "shape": list(manifest.shape),
        "dimension": math.prod(manifest.shape),
        "dtype": manifest.dtype,
        "stored_dtypes": sorted({segment.dtype for segment in manifest.segments}),
        "metric": manifest.metric,
        "family": family.pop("name"),
        "tables": manifest.buckets_per_row,
        "family_options": {name: value for name, value in family.items() if name != "tables"},
        "sketch_width": manifest.model["sketch_width"],
        "seed": manifest.seed,
        "column": manifest.columns["vector"],
        "text": manifest.columns.get("text"),
        "encoder": manifest.encoder and manifest.encoder["name"],
        "model": manifest.encoder and manifest.encoder.get("model"),
        "id_column": manifest.columns["id"],
        "id_type": "string" if snapshot.columns.has_text_ids else "int64",
        "keep": snapshot.schema.names[1:],
        "linked_files": [file.path for file in manifest.linked],
        "segments": len(manifest.segments),
        "bytes": sum(file.size for file in manifest.all_files()),
        "calibrated_on": manifest.calibration.get("source"),
        "buckets": buckets,
        "graph": manifest.graph_rows,
        "tags": _tags(newest),
        "warnings": _warnings(manifest, buckets),
    }


def _tags(newest: Manifest) -> dict[str, dict[str, int]]:
    """A tag holds back the bytes of those of its files that the newest version does without."""
    used = set(newest.all_files())
    return {
        name: {"version": own.version, "rows": own.live_rows, "bytes": sum(f.size for f in set(own.all_files()) - used)}
        for name, own in newest.tags
    }


def summary(info: dict[str, Any]) -> str:
    """One line for the end of a build."""
    rows = f"rows of {' x '.join(map(str, info['shape']))}"
    rows = rows if info["encoder"] is None else f"texts under {info['model'] or info['encoder']}"
    method = f"family {info['family']}" if info["sketch_width"] else "inverted lists"
    method += ", with a graph" * bool(info["graph"])
    line = f"{info['rows']:,} {rows}, {info['metric']}, {method}, {info['bytes'] / 2**20:,.1f} MB"
    return line if info["column"] is None else f"{line}; {columns_taken(info['column'], info['id_column'])}"


def columns_taken(vector: str | list[str], id_column: str | None, numbered: bool = True) -> str:
    vectors = (
        f"column {vector!r}" if isinstance(vector, str) else f"{len(vector)} columns, {vector[0]!r} to {vector[-1]!r}"
    )
    ids = f"from column {id_column!r}" if id_column is not None else "are row numbers" if numbered else "as given"
    return f"vectors from {vectors}; ids {ids}"


def listing(info: dict[str, Any]) -> str:
    """A line for each setting."""

    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{name} {shown(item)}" for name, item in value.items())
        if isinstance(value, list):
            return ", ".join(map(shown, value[:8])) + ", ..." * (len(value) > 8)
        if isinstance(value, (int, float)):
            return format(value, ",.6g" if isinstance(value, float) else ",")
        return printable(value)

    rows = {name: value for name, value in info.items() if name != "warnings" and value not in (None, [], {})}
    tags = [f"{'tag':<16}{name}: {shown(own)}" for name, own in rows.pop("tags", {}).items()]
    return "\n".join([*(f"{name:<16}{shown(value)}" for name, value in rows.items()), *tags])


def _warnings(manifest: Manifest, buckets: dict[str, Any]) -> list[str]:
    warnings, rows, largest = [], manifest.live_rows, buckets["largest"]
    oversized = largest > _SKEWED_RATIO * buckets["mean"] or 2 * largest > rows
    if largest > max(_SKEWED_ROWS, _SKEWED_SHARE * rows) and oversized and manifest.is_sketched:
        if manifest.model["rows"] != rows:
            remedy = "run compact, which refits the buckets"
        elif manifest.model["family"]["name"] != "voronoi":
            remedy = "build with more hashes, or with family 'auto'"
        else:
            remedy = "the rows are probably near-copies: find them with duplicates, and delete them"
        warnings.append(f"skewed buckets: one holds {largest / rows:.0%} of the rows, which slows searches; {remedy}")
    if len(manifest.segments) > _MANY_SEGMENTS:
        warnings.append(f"{len(manifest.segments)} segments slow searches: run compact")
    if sum(segment.deleted for segment in manifest.segments) > rows:
        warnings.append("most stored rows are deleted: run compact to free their space")
    return warnings
