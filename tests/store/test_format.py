"""An independent reader, in PyArrow and NumPy, that follows docs/format.md."""

import collections
import datetime
import json
import math
import re
import unicodedata
from pathlib import Path

import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xxhash
from lifecycle import points, spilling_rows
from naive_tree import Tree, unblocked

import fastidx

SPLITMIX = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)


def read_manifest(folder):
    text = (folder / "manifest.json").read_bytes()
    manifest = json.loads(text)
    assert (manifest["format"], manifest["format_version"]) == ("fastidx", 3)
    assert xxhash.xxh3_64_hexdigest(text.replace(manifest["checksum"].encode(), b"0" * 16, 1)) == manifest["checksum"]
    return manifest


def read_file(folder, owner, role):
    entry = owner["files"][role]
    data = (folder / entry["name"]).read_bytes()
    assert (len(data), xxhash.xxh3_64_hexdigest(data)) == (entry["size"], entry["checksum"])
    if pages := entry["pages"]:
        tail, numbers = data[4104 * pages :], np.arange(1, 1025, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for shift, multiplier in SPLITMIX:
            numbers = (numbers ^ numbers >> shift) * np.uint64(multiplier)
        sums = np.frombuffer(data, "<u4", 1024 * pages).reshape(pages, 1024) @ (numbers >> 32 | 1)
        expected = sums + np.arange(pages, dtype=np.uint64) + np.frombuffer(tail, "<u8", 1)
        np.testing.assert_array_equal(np.frombuffer(data, "<u8", pages, 4096 * pages), expected)
        assert xxhash.xxh3_64_hexdigest(tail) == entry["tail_checksum"]
    assert bool(pages) == (len(data) > 270_000) or 262_144 <= len(data) <= 270_000
    return pa.ipc.open_file(data).read_all()


def flat(lists):
    return np.concatenate(lists.to_numpy(zero_copy_only=False))


def read_model(folder, manifest, role="model"):
    table = read_file(folder, manifest, role)
    arrays = json.loads(table.schema.metadata[b"arrays"])
    arrays = {name: flat(table[name]).astype(dtype).reshape(shape) for name, (dtype, shape) in arrays.items()}
    return json.loads(table.schema.metadata[b"settings"]) | arrays


def read_vectors(folder, manifest, segment):
    (dimension,) = manifest["shape"]
    if "vectors" in segment["files"]:
        values = flat(read_file(folder, segment, "vectors")["vector"])
    else:
        runs = read_file(folder, segment, "links").to_pylist()
        paths = [file["path"] for file in manifest["linked"]]
        values = np.concatenate(
            [np.fromfile(paths[r["file"]], segment["dtype"], r["rows"] * dimension, offset=r["offset"]) for r in runs]
        )
    assert values.dtype == segment["dtype"]
    return values.reshape(-1, dimension).astype(manifest["dtype"])


def read_sparse(folder, manifest):
    """Each stored row, from column to value."""
    rows = [row for own in manifest["segments"] for row in read_file(folder, own, "vectors")["vector"].to_pylist()]
    assert {row["dimension"] for row in rows} == {*manifest["shape"]}
    return [dict(zip(row["indices"], row.get("values", [1] * len(row["indices"])), strict=True)) for row in rows]


def read_tables(folder, segment, width):
    """For each position: its sketch times its scale, its scale, bias and residual, and its key in each table."""
    rows = [{"keys": []} for _ in range(segment["rows"])]
    sketches, buckets = (read_file(folder, segment, role).to_batches() for role in ("sketches", "buckets"))
    members = read_file(folder, segment, "members").to_batches() if "members" in segment["files"] else None
    for slab, (blocks, listing) in enumerate(zip(sketches, buckets, strict=True)):
        later, stops = members[slab]["slot"].to_pylist() if members else [], listing["stop"].to_pylist()
        count, codes = stops[-1] - len(later), unblocked(flat(blocks["codes"]), width)
        scales, biases, residuals, positions = (flat(blocks[n]) for n in ("scale", "bias", "residual", "position"))
        assert np.isinf(biases[count:]).all()
        for slot in range(count):
            terms = {"scale": scales[slot], "bias": biases[slot], "residual": residuals[slot]}
            rows[positions[slot]] |= {"sketch": codes[slot] * scales[slot], **terms}
        spilled = listing["spilled"].to_pylist() if "spilled" in listing.schema.names else [0] * len(stops)
        for key, start, stop, seconds in zip(listing["key"].to_pylist(), [0, *stops], stops, spilled, strict=False):
            for entry in range(start, stop):
                own = rows[positions[entry if entry < count else later[entry - count]]]
                own["keys"] = sorted([*own["keys"], key | (entry >= stop - seconds) << 48])
    return rows


def widened(value, kind):
    """A stored value under the index's type."""
    if isinstance(value, dict):
        assert value.keys() <= set(kind.names)
        return {field.name: widened(value.get(field.name), field.type) for field in kind}
    if isinstance(value, list):
        return [widened(item, kind.value_type) for item in value]
    if type(value) is datetime.date and pa.types.is_timestamp(kind):
        return datetime.datetime.combine(value, datetime.time())
    return value


def read_rows(folder, manifest, segment):
    rows, schema = read_file(folder, segment, "rows"), read_file(folder, manifest, "schema").schema
    assert rows.schema.field(0) == schema.field(0)
    columns = dict(zip(rows.column_names, rows.columns, strict=True))
    for name in (role.removeprefix("column:") for role in segment["files"] if role.startswith("column:")):
        columns[name] = read_file(folder, segment, f"column:{name}")[name]
        assert [*map(len, columns[name].chunks)] == [*map(len, rows["id"].chunks)]
    return pa.Table.from_pylist([widened(row, pa.struct(schema)) for row in pa.table(columns).to_pylist()], schema)


def read_index(folder, tag=None):
    """The live rows, as columns."""
    manifest, live = read_manifest(folder), []
    manifest = manifest if tag is None else dict(manifest["tags"])[tag]
    for segment in manifest["segments"]:
        rows = read_rows(folder, manifest, segment)
        deleted = set(read_file(folder, segment, "deleted")["position"].to_pylist() if segment["deleted"] else [])
        tables = read_tables(folder, segment, manifest["model"]["sketch_width"])
        parts = zip(rows.to_pylist(), read_vectors(folder, manifest, segment), tables, strict=True)
        live += [row | more | {"vector": x} for place, (row, x, more) in enumerate(parts) if place not in deleted]
    return {name: np.array([row[name] for row in live]) for name in live[0]}


def reduced(model, rows):
    rows, mean = rows.astype(np.float64), model["sketch.frame.mean"]
    if model["sketch.frame.metric"] == "cosine":
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows -= mean if len(mean) else 0
    if model["sketch.reducer.kind"] == "none":
        return rows * model["sketch.frame.gain"]
    columns, out = np.arange(rows.shape[1]), np.zeros((model["sketch.reducer.width"], len(rows)))
    places = model["sketch.reducer.slots"][columns // 16] + columns % 16
    np.add.at(out, places, (rows * model["sketch.reducer.weights"][columns]).T)
    return out.T


def fnv1a(text):
    value = 0xCBF29CE484222325
    for byte in text.encode():
        value = (value ^ byte) * 0x100000001B3 % 2**64
    return value - (value >> 63 << 64)


def mix(x):
    y = x * 0x9E3779B97F4A7C15 % 2**64
    return y ^ y >> 32


def hash_of(numbers, start):
    for number in numbers:
        start = mix(start + int(number))
    return start % 2**32


def run_hash(hashes):
    value = 0
    for own in hashes:
        value = (value + own) * 0x9E3779B1 % 2**32
        value ^= value >> 15
    return value


def term_counts(text, encoder):
    """From column to count. The texts have no marks that stay apart, and only Han is written without spaces."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    if encoder == "letters":
        folded = "".join(own for own in unicodedata.normalize("NFD", folded) if not unicodedata.combining(own))
    words = re.findall(r"[\u4e00-\u9fff]|[^\W_\u4e00-\u9fff]+", folded)
    if encoder == "letters":
        points = [[0, *map(ord, word), 0] for word in words]
        triples = (triple for own in points for triple in zip(own, own[1:], own[2:], strict=False))
        hashes = [mix(mix(a << 42 | b << 21 | c)) % 2**32 for a, b, c in triples]
    else:
        padded = (own + bytes(16 - len(own) % 16) for own in map(str.encode, words))
        hashes, width = [hash_of(np.frombuffer(own, "<u8"), 0) for own in padded], 1
        if encoder != "bm25":
            hashes = hashes or [hash_of(text.encode(), 1)]
            width = min(int(encoder.removeprefix("shingles:")), len(hashes))
        hashes = [run_hash(hashes[first : first + width]) for first in range(len(hashes) - width + 1)]
        if encoder != "bm25" and len(words) < int(encoder.removeprefix("shingles:")):
            spelled = "".join(f"{word}\0" for word in words) or text
            hashes += [hash_of(spelled.encode(), seed) for seed in (2, 3)]
    return collections.Counter(min(own >> 1, 2**31 - 2) for own in hashes)


@pytest.mark.parametrize("linked", [False, True])
def test_rows_vectors_and_buckets_can_be_read(tmp_path, linked):
    rows, folder = np.vstack([points(4000), np.abs(points(100) * 20).round()]), tmp_path / "index"
    ids = [f"ряд {number}" for number in range(len(rows))]
    np.save(tmp_path / "rows.npy", rows[:4000])
    family = fastidx.Family("cs-srp", tables=3)
    index = fastidx.build(
        tmp_path / "rows.npy", folder, ids=ids[:4000], family=family, copy_vectors=not linked, memory="1MB"
    )
    index.add(rows[4000:], ids=ids[4000:])
    index.delete(ids[::2])
    stored, manifest = read_index(folder), read_manifest(folder)
    assert stored["id"].tolist() == ids[1::2] and np.array_equal(stored["vector"], rows[1::2])
    assert manifest["segments"][-1]["dtype"] == "uint8"
    codes = pq.read_table(index.export(tmp_path / "export") / "codes.parquet").to_pylist()
    exported = {(code["id"], code["table"] << 48 | code["bucket"]) for code in codes}
    assert exported == {(name, key) for name, keys in zip(stored["id"], stored["keys"], strict=True) for key in keys}
    lookup = read_file(folder, manifest["segments"][-1], "lookup").to_pydict()
    assert list(zip(*lookup.values(), strict=True)) == sorted((fnv1a(name), at) for at, name in enumerate(ids[4000:]))
    assert len(manifest["linked"]) == linked
    for file in manifest["linked"]:
        assert xxhash.xxh3_64_hexdigest(xxhash.xxh3_64_digest(Path(file["path"]).read_bytes())) == file["checksum"]


@pytest.mark.parametrize(("metric", "dimension"), [("l2", 40), ("cosine", 40), ("dot", 40), ("l2", 2100)])
def test_sketches_and_centres_follow_their_formulas(tmp_path, metric, dimension):
    rows = points(300, dimension) + 1
    folder = fastidx.build(rows, tmp_path / "index", metric=metric, family="voronoi").path
    stored, model = read_index(folder), read_model(folder, read_manifest(folder))
    whole = reduced(model, rows)
    projected, norms = whole @ model["sketch.basis"], (whole**2).sum(axis=1)
    assert (np.abs(stored["sketch"] - projected) <= 0.501 * stored["scale"][:, None]).all()
    np.testing.assert_allclose(stored["residual"] ** 2, norms - (projected**2).sum(axis=1), atol=1e-3)
    biases = (stored["sketch"] ** 2).sum(axis=1) + stored["residual"] ** 2
    np.testing.assert_allclose(stored["bias"], biases * (metric != "dot"), rtol=1e-4)
    centres = unblocked(model["tables.codes"], projected.shape[1]) * model["tables.scales"][:, None]
    assert (model["tables.biases"] - 2 * stored["sketch"] @ centres.T).argmin(axis=1).tolist() == [
        *stored["keys"][:, 0]
    ]


@pytest.mark.parametrize("memory", [None, "1MB"])
def test_rows_spill_into_a_second_bucket_of_the_tree_which_is_exported_as_a_table(tmp_path, memory):
    index = fastidx.build(spilling_rows(), tmp_path / "index", family=fastidx.Family("voronoi", buckets=800))
    if memory:
        index.compact(memory=memory)  # sorts on disk
    stored, model = read_index(index.path), read_model(index.path, read_manifest(index.path))
    tree = Tree(*(model[f"tables.{name}"] for name in ("codes", "scales", "biases", "positions", "bounds", "levels")))
    assert model["tables.spills"] and tree.levels == 2 and index.info()["tables"] == 2
    expected = [tree.two_leaves(sketch, model["tables.beam"]) for sketch in stored["sketch"][:500].astype(float)]
    assert np.mean(stored["keys"][:500] % 2**48 == expected) > 0.995  # float32 may break a near tie the other way
    codes = pq.read_table(index.export(tmp_path / "export") / "codes.parquet").to_pylist()
    exported = {(code["id"], code["table"] << 48 | code["bucket"]) for code in codes}
    assert exported == {(name, key) for name, keys in zip(stored["id"], stored["keys"], strict=True) for key in keys}


def test_polars_reads_a_file_with_checksums_by_page(tmp_path):
    rows = points(20_000, 16)
    (file,) = fastidx.build(rows, tmp_path / "index").path.glob("*.vectors.arrow")
    np.testing.assert_array_equal(polars.read_ipc(file)["vector"].to_numpy(), rows)


def test_inverted_lists_hold_the_rows(tmp_path):
    rows = points(3000, 50) * (points(3000, 50, seed=1) > 1.5)
    folder = fastidx.build(scipy.sparse.csr_array(rows), tmp_path / "index", memory="1MB").path
    parts = [part for s in read_manifest(folder)["segments"] for part in read_file(folder, s, "postings").to_pylist()]
    stored = [np.zeros((part["rows"], 50)) for part in parts]
    for own, part in zip(stored, parts, strict=True):
        own[part["slot"], np.repeat(part["column"], np.diff(part["bound"]))] = part["weight"]
        np.testing.assert_allclose(part["length"][: len(own)], np.linalg.norm(own, axis=1), rtol=1e-6)
        own /= part["unit"]
    assert len(parts) > 1 and np.array_equal(np.vstack(stored), rows)


def test_blocks_hold_packed_bits_as_they_are(tmp_path):
    rows = np.packbits(points(300, 160) > 0, axis=1)
    folder = fastidx.build(rows, tmp_path / "index", metric="hamming").path
    stored, gain = read_index(folder), read_model(folder, read_manifest(folder))["sketch.frame.gain"]
    np.testing.assert_array_equal(stored["sketch"] / gain + 128, np.pad(rows, ((0, 0), (0, 12))))
    np.testing.assert_array_equal(stored["bias"], gain**2 * np.unpackbits(rows, axis=1).sum(axis=1))


def test_the_score_chooses_the_rows_that_a_search_measures(tmp_path):
    index = fastidx.build(points(300, 40), tmp_path / "index")
    stored = read_index(index.path)
    products = stored["sketch"][:20] @ stored["sketch"].T  # 40 values leave no residual
    best = np.argsort(stored["bias"] - 2 * products, axis=1)[:, :5]
    assert np.array_equal(np.sort(index.search(stored["vector"][:20], 5, probes=300, rerank=5).ids), np.sort(best))


def test_updated_columns_and_tagged_versions_can_be_read(tmp_path):
    index = fastidx.build([{"v": row, "price": 3} for row in points(3)], tmp_path, keep="price")
    index.tag("built")
    index.update({"id": [1], "price": [2.5], "note": ["sale"]})
    index.tag("updated")
    index.delete([0])
    index.compact()
    built, updated, latest = (read_index(tmp_path, tag) for tag in ("built", "updated", None))
    assert built["price"].tolist() == [3, 3, 3] and "note" not in built
    assert (updated["price"].tolist(), updated["note"].tolist()) == ([3, 2.5, 3], [None, "sale", None])
    assert (latest["price"].tolist(), latest["note"].tolist()) == ([2.5, 3], ["sale", None])


def test_older_segments_are_read_under_a_grown_schema(tmp_path):
    rows, noon = points(2001), datetime.datetime(2024, 5, 1, 12)
    first = {"price": 3, "meta": {"page": 1}, "day": noon.date(), "note": None}
    index = fastidx.build([first | {"v": row} for row in rows[:2000]], tmp_path, keep=list(first))
    (before,) = read_manifest(tmp_path)["segments"]
    index.add([{"v": rows[2000], "price": 2.5, "meta": {"tags": ["a"]}, "day": noon, "note": 7}])
    manifest = read_manifest(tmp_path)
    assert manifest["segments"][0] == before
    stored = pa.concat_tables(read_rows(tmp_path, manifest, segment) for segment in manifest["segments"])
    assert stored.equals(index.get(range(2001)).drop_columns("vector"))
    assert stored.drop_columns("id").to_pylist()[-2:] == [
        {"price": 3.0, "meta": {"page": 1, "tags": None}, "day": noon.replace(hour=0), "note": None},
        {"price": 2.5, "meta": {"page": None, "tags": ["a"]}, "day": noon, "note": 7},
    ]


@pytest.mark.parametrize("encoder", ["shingles:3", "letters", "bm25"])
def test_texts_are_hashed_and_weighed_by_their_formulas(tmp_path, encoder):
    texts = ["Red wine, red STRAßE café", "東京 sixteen1letters2 дом wine", "tea", "?!", "", "unseen red red wine"]
    fastidx.build(fastidx.Texts(texts[:-1]), tmp_path, encoder=encoder).add(fastidx.Texts(texts[-1:]))
    manifest, counts = read_manifest(tmp_path), [term_counts(text, encoder) for text in texts]
    assert (manifest["encoder"]["name"], manifest["shape"]) == (encoder, [2**31 - 1])
    assert manifest["columns"]["text"] == "text" and ("terms" in manifest["files"]) == (encoder != "shingles:3")
    holders = collections.Counter(column for own in counts[:-1] for column in own)
    rows, length = len(texts) - 1, sum(own.total() for own in counts[:-1])
    if "terms" in manifest["files"]:
        terms = read_model(tmp_path, manifest, "terms")
        assert list(zip(terms["columns"], terms["holders"], strict=True)) == sorted(holders.items())
        assert (terms["rows"], terms["length"]) == (rows, length)

    def value(tf, df, words):
        if encoder == "bm25":
            return math.log1p((rows - df + 0.5) / (df + 0.5)) * tf / (tf + 1.2 * (0.25 + 0.75 * words * rows / length))
        return tf * (1 + math.log((1 + rows) / (1 + df))) if encoder == "letters" else 1

    expected = [{column: value(tf, holders[column], own.total()) for column, tf in own.items()} for own in counts]
    assert read_sparse(tmp_path, manifest) == [pytest.approx(row) for row in expected]


def test_a_callable_model_is_recorded_without_a_name(tmp_path):
    fastidx.build(fastidx.Texts(["a", "bc"]), tmp_path, model=lambda texts: np.array([[len(own), 1] for own in texts]))
    encoder = read_manifest(tmp_path)["encoder"]
    assert (encoder["name"], encoder["model"]) == ("model", None)
    assert read_index(tmp_path)["vector"].tolist() == [[1, 1], [2, 1]]


@pytest.mark.parametrize("lists", [True, False])
def test_sets_have_no_values_and_those_of_seen_no_lists(tmp_path, lists):
    rows, folder = scipy.sparse.csr_array((points(40, 50) > 0.5).astype(np.float32)), tmp_path / "index"
    if lists:
        fastidx.build(rows, folder, metric="jaccard")
    else:
        fastidx.deduplicate(rows, tmp_path / "kept.parquet", metric="jaccard", radius=0.01, seen=folder)
    manifest = read_manifest(folder)
    (segment,) = manifest["segments"]
    assert manifest["lists"] == ("postings" in segment["files"]) == lists
    assert read_file(folder, segment, "vectors")["vector"].type.names == ["dimension", "indices"]
    assert read_sparse(folder, manifest) == [dict.fromkeys(np.flatnonzero(row).tolist(), 1) for row in rows.toarray()]


def test_a_token_is_its_own_column_or_is_hashed(tmp_path):
    fastidx.build(pa.table({"tokens": [["17", "wine"]]}), tmp_path, metric="jaccard")
    hashed = (fnv1a("wine") + 1) * 0x9E3779B97F4A7C15 % 2**64
    for shift, multiplier in SPLITMIX:
        hashed = (hashed ^ hashed >> shift) * multiplier % 2**64
    assert read_sparse(tmp_path, read_manifest(tmp_path)) == [{17: 1, hashed % (2**31 - 1): 1}]


def test_a_tag_holds_a_whole_manifest_and_a_restore_commits_it(tmp_path):
    index = fastidx.build(points(3), tmp_path)
    built = read_manifest(tmp_path)
    index.tag("built")
    index.add(points(2))
    index.restore("built")
    restored = read_manifest(tmp_path)
    ((name, tagged),) = restored["tags"]
    assert name == "built" and tagged == {key: own for key, own in built.items() if key not in ("format", "checksum")}
    assert (restored["segments"], restored["version"], restored["next_row"]) == (built["segments"], 4, 5)
    fastidx.build(points(1), tmp_path, overwrite=True)
    assert dict(read_manifest(tmp_path)["tags"])["built"] == tagged | {"next_row": 5}


def test_the_nodes_of_a_graph_hold_their_rows_and_estimate_their_neighbours(tmp_path):
    fastidx.build(points(300, 40), tmp_path, graph=True)
    manifest, stored = read_manifest(tmp_path), read_index(tmp_path)
    graph, width = read_file(tmp_path, manifest, "graph"), manifest["model"]["sketch_width"]
    assert manifest["graph"] == {"segments": 1}
    wide = -(-width // 64) * 64
    layout = [("codes", "u1", wide), ("scale", "<f4"), ("bias", "<f4"), ("residual", "<f4"), ("position", "<u4")]
    layout += [("unit", "<f4"), ("spare", "u1", 12), ("slopes", "u1", 32), ("offsets", "<u2", 32)]
    layout += [("targets", "<u4", 32), ("signs", "u1", (wide // 4, 16))]
    nodes = np.frombuffer(b"".join(graph["node"].to_pylist()), layout)
    assert len(nodes) == len(graph) and graph["position"].to_pylist() == nodes["position"].tolist()
    positions, entries = np.split(nodes["position"], [300])
    assert sorted(positions) == [*range(300)] and set(entries) == {2**32 - 1}
    sketches = (nodes["codes"] - 128.0) * nodes["scale"][:, None]
    np.testing.assert_allclose(sketches[:300], np.pad(stored["sketch"][positions], ((0, 0), (0, wide - width))), 1e-6)
    for name in "bias", "residual":
        np.testing.assert_array_equal(nodes[name][:300], stored[name][positions])
    reached = {len(nodes) - 1}
    while more := set(nodes["targets"][[*reached]].ravel().tolist()) - reached:
        reached |= more
    assert len(reached) == len(nodes)

    nodes, edges = nodes[:300], np.arange(32)
    nibbles = nodes["signs"][:, :, 2 * (edges % 8) + edges // 8 % 2] >> 4 * (edges // 16)
    bits = (nibbles.transpose(0, 2, 1)[..., None] >> np.arange(4) & 1).reshape(300, 32, wide)
    steps = sketches[nodes["targets"]] - sketches[:300, None]
    assert (bits == (steps > 0))[np.abs(steps) > 1e-5].all()
    offsets, slopes = (
        (nodes["offsets"].astype("<u4") << 16).view("<f4"),
        nodes["unit"][:, None] * nodes["slopes"] ** 2.0,
    )
    # A query at the target itself is at the distance 0.
    distances = (steps**2).sum(axis=2)
    estimates = distances + offsets - slopes * (sketches[nodes["targets"]] * (2 * bits - 1)).sum(axis=2)
    assert np.abs(estimates).mean() < 0.1 * distances.mean()
