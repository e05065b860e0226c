"""`deduplicate` gives a source's files back as they came, less the dropped rows."""

import bz2
import codecs
import gzip
import json
import lzma
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lifecycle import python

import fastidx
from fastidx.joins.dedup.shards.formats import copy_shard
from fastidx.joins.dedup.shards.shard import BLOCK_BYTES, Shard

WHICH = [0, 0, 1, 2, 1, 3, 0]
ROWS, KEPT = np.eye(4, dtype=np.float32)[WHICH] + 0.5, [0, 2, 3, 5]
TABLE = pa.table({"name": list("abcdefg"), "score": range(7), "v": ROWS.tolist()})
RECORDS = [f'{{"name":"é{n}" ,  "v": {row}}}' for n, row in enumerate(ROWS.tolist())]
CELLS = [",".join(map(str, row)) for row in ROWS]
CODECS = {
    "gz": (gzip.compress, gzip.decompress),
    "bz2": (bz2.compress, bz2.decompress),
    "xz": (lzma.compress, lzma.decompress),
    "zst": (
        lambda data: pa.compress(data, "zstd", asbytes=True),
        lambda data: pa.CompressedInputStream(pa.BufferReader(data), "zstd").read(),
    ),
}


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("raw")


def clean(source="raw", out="clean/", **options):
    return fastidx.deduplicate(source, out, **{"radius": 0.001} | options)


def put(name, data):
    (path := Path("raw", name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data if isinstance(data, bytes) else data.encode())


def files(folder="clean"):
    found = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def jsonl(numbers):
    return "".join(f"{RECORDS[number]}\n" for number in numbers).encode()


TEXTS = {
    "crlf.jsonl": ("", [f"{record}\r\n" for record in RECORDS]),
    "blank.jsonl": ("\n \t\n", [record + "\n" * (1 + n % 3) for n, record in enumerate(RECORDS)]),
    "open.json": ("", [f"{record}\n" for record in RECORDS[:-1]] + RECORDS[-1:]),
    "titled.csv": ("Vectors\r\n\r\nname,x0,x1,x2,x3\r\n", [f"n{n},{cells}\r\n" for n, cells in enumerate(CELLS)]),
    "quoted.csv": ("name,x0,x1,x2,x3\n", [f'"a\n\n""b"",\nc{n}",{cells}\n' for n, cells in enumerate(CELLS)]),
    "comments.csv": ("# made by hand\n", [f"{cells}\n" + "# more\n" * (n == 2) for n, cells in enumerate(CELLS)]),
    "mac.csv": ("x0,x1,x2,x3\r", [f"{cells}\r" for cells in CELLS]),
    "stray.tsv": ("name\tx0\tx1\tx2\tx3\n", [f'5" disk,{cells}\n'.replace(",", "\t") for cells in CELLS]),
    "plain.txt": ("", [f"{cells}\n".replace(",", " ") for cells in CELLS]),
    "sets.svm": ("# sets\n", [f"1 {which + 1}:1 9:1\n" for which in WHICH]),
}


@pytest.mark.parametrize("name", TEXTS)
def test_kept_lines_are_the_sources_own_bytes(name):
    head, rows = TEXTS[name]
    put(name, head + "".join(rows))
    assert clean() == {"rows": 7, "kept": 4, "dropped": 3}
    assert files() == {name: (head + "".join(rows[number] for number in KEPT)).encode()}


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_the_encoding_stays_when_the_first_line_goes(mark, encoding):
    lines = [f'{{"name": "\u0a0a\u010a", "score": {n}, "v": {row}}}\r\n' for n, row in enumerate(ROWS.tolist())]
    put("a.jsonl", mark + "".join(lines).encode(encoding))
    clean(prefer="score")
    assert files() == {"a.jsonl": mark + "".join(lines[3:]).encode(encoding)}


def test_names_and_compression_stay_also_where_no_row_does():
    parts = dict(zip(CODECS, [[0, 1, 2], [3, 4], [5, 6], [1]], strict=True))
    for number, (suffix, (pack, _)) in enumerate(CODECS.items()):
        put(f"day={number}/part.jsonl.{suffix}", pack(jsonl(parts[suffix])))
    for source in "raw", "raw/*/part*":
        clean(source, Path("deep/clean"))
        found = {name: CODECS[name.rpartition(".")[2]][1](data) for name, data in files("deep/clean").items()}
        assert found == {
            f"day={number}/part.jsonl.{suffix}": jsonl(kept)
            for number, (suffix, kept) in enumerate(zip(CODECS, [[0, 2], [3], [5], []], strict=True))
        }
    assert clean("deep/clean", None) == {"rows": 4, "kept": 4, "dropped": 0}
    clean("raw/day=0/part.jsonl.gz")
    assert list(files()) == ["part.jsonl.gz"] and sorted(os.listdir()) == ["clean", "deep", "raw"]


def test_lines_may_cross_blocks_and_must_be_there():
    random = np.random.default_rng(0)
    sizes = [BLOCK_BYTES - 1, 2 * BLOCK_BYTES + 5, *random.integers(1, 3000, 2000), BLOCK_BYTES]
    lines = [bytes([97 + number % 26]) * size + b"\n" for number, size in enumerate(sizes)]
    put("a.txt", b"".join(lines))
    for turn, dropped in enumerate([random.random(len(lines)) < 0.3, np.arange(len(lines)) % 2 == 1]):
        shard = Shard("raw/a.txt", len(lines), np.flatnonzero(dropped), np.arange(len(lines)) + 1)
        copy_shard(shard, "text.words", target := Path(f"{turn}.txt"))
        assert target.read_bytes() == b"".join(line for line, gone in zip(lines, dropped, strict=True) if not gone)
    put("a.txt", b"".join(lines[:-1]))
    with pytest.raises(fastidx.InputError, match="no longer holds the 2,003 rows"):
        copy_shard(shard, "text.words", Path("short.txt"))


def test_word_vectors_get_their_new_count():
    rows = [f"w{n} {cells}\n".replace(",", " ") for n, cells in enumerate(CELLS)]
    put("a.vec", "7 4\n" + "".join(rows))
    clean()
    assert files() == {"a.vec": ("4 4\n" + "".join(rows[number] for number in KEPT)).encode()}


@pytest.mark.parametrize("codec", ["none", "gzip", "lz4", {"name": "zstd", "v.list.element": "snappy"}], ids=str)
def test_parquet_keeps_its_schema_metadata_and_codecs(codec):
    table = TABLE.append_column("kind", pa.array(list("xyxyxyx")).dictionary_encode())
    for name, part in ("a", table), ("b", table[:2]):
        pq.write_table(part.replace_schema_metadata({"of": name}), f"raw/{name}.parquet", 3, compression=codec)
    clean()
    given, written = (pq.ParquetFile(f"{folder}/a.parquet") for folder in ("raw", "clean"))
    assert written.read().to_pylist() == table.take(KEPT).to_pylist() and written.schema.equals(given.schema)
    assert written.schema_arrow.equals(given.schema_arrow, check_metadata=True)
    before, after = ([file.metadata.row_group(0).column(n).compression for n in range(4)] for file in (given, written))
    assert before == after
    assert pq.read_table("clean/b.parquet").equals(pq.read_table("raw/b.parquet")[:0], check_metadata=True)


@pytest.mark.parametrize("codec", [None, "lz4", "zstd"])
@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
def test_arrow_is_written_as_it_was(new, codec):
    def written(table):
        with new(
            sink := pa.BufferOutputStream(), table.schema, options=pa.ipc.IpcWriteOptions(compression=codec)
        ) as to:
            to.write_table(table)
        return sink.getvalue().to_pybytes()

    table = TABLE.replace_schema_metadata({"origin": "survey"})
    put("a.arrow", written(table))
    clean()
    data, opened = files()["a.arrow"], pa.ipc.open_file if new is pa.ipc.new_file else pa.ipc.open_stream
    assert opened(data).read_all().equals(table.take(KEPT), check_metadata=True)
    assert (b"\x04\x22\x4d\x18" in data, b"\x28\xb5\x2f\xfd" in data) == (codec == "lz4", codec == "zstd")


def test_pandas_gets_a_named_range_of_labels_back():
    frame = TABLE.to_pandas().set_axis(pd.RangeIndex(10, 80, 10, name="key"))
    frame.to_parquet("raw/a.parquet", row_group_size=3), frame.to_feather("raw/a.arrow")
    for name, read in ("a.parquet", pd.read_parquet), ("a.arrow", pd.read_feather):
        clean(f"raw/{name}")
        assert read(f"clean/{name}")["name"].to_dict() == {10: "a", 30: "c", 40: "d", 60: "f"}


def test_a_file_without_rows_is_copied():
    put("a.csv", "x0,x1,x2,x3\n"), put("b.csv", "x0,x1,x2,x3\n" + 2 * f"{CELLS[0]}\n")
    clean(), clean(out="out.csv")
    assert files() == {"a.csv": b"x0,x1,x2,x3\n", "b.csv": Path("out.csv").read_bytes()}
    assert Path("out.csv").read_text() == f"x0,x1,x2,x3\n{CELLS[0]}\n"


def test_polars_gets_its_arrow_back():
    polars = pytest.importorskip("polars")
    polars.from_arrow(TABLE).write_ipc("raw/a.arrow", compression="zstd")
    clean()
    assert polars.read_ipc("clean/a.arrow")["name"].to_list() == list("acdf")


def test_arrays_keep_their_type_and_order():
    def vecs(rows):
        return np.column_stack([np.full(len(rows), 4, np.int32).view(np.float32), rows]).tobytes()

    def bins(rows):
        return np.array(rows.shape, np.uint32).tobytes() + rows.tobytes()

    for array in ROWS.astype(">f8"), np.asfortranarray(ROWS), ROWS.reshape(7, 2, 2).astype(np.float16):
        np.save("raw/a.npy", array), np.save("raw/b.npy", array[:2])
        clean()
        assert np.array_equal(back := np.load("clean/a.npy"), array[KEPT]) and back.dtype == array.dtype
        assert np.load("clean/b.npy").shape == (0, *array.shape[1:])
    for name, packed in ("a.fvecs", vecs), ("a.fbin", bins):
        put(name, packed(ROWS))
        clean(f"raw/{name}")
        assert files() == {name: packed(ROWS[KEPT])}


def test_a_rerun_replaces_an_earlier_output_and_nothing_else():
    put("a.jsonl", jsonl(range(7))), put("b.jsonl", jsonl([0])), os.mkdir("clean")
    clean()
    clean("raw/a.jsonl", radius=1)
    assert files() == {"a.jsonl": jsonl([0])}
    put("b.jsonl", b"{broken\n" + jsonl([0]))
    with pytest.raises(fastidx.InputError, match=r"b\.jsonl, line 1"):
        clean()
    Path("clean/notes.md").write_text("mine")
    with pytest.raises(fastidx.InputError, match=r"holds notes\.md, which no deduplication wrote"):
        clean("raw/a.jsonl")
    assert files() == {"a.jsonl": jsonl([0]), "notes.md": b"mine"} and sorted(os.listdir()) == ["clean", "raw"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "raw/"}, "which is an input"),
        ({"out": "a.npz/"}, "is a file"),
        ({"source": "a.npz"}, "a.npz is in a format that cannot be written back.*parquet"),
        ({"source": "a.json"}, "a.json is in a format that cannot be written back"),
        ({"source": ROWS}, "has no files"),
        ({"source": ["raw", "raw/a.jsonl"]}, "in the source twice"),
        ({"report": "clean/dropped.csv"}, "report lies within out"),
        ({"seen": "clean/seen"}, "seen lies within out"),
        ({"id_column": "key"}, "no column 'key'"),
        ({"on_invalid": "drop"}, "on_invalid must be"),
        ({"metadata": TABLE}, "name the columns to take"),
        ({"metadata": TABLE[:6], "id_column": "name"}, "has 6 rows"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(options, message):
    put("a.jsonl", jsonl(range(7))), np.savez("a.npz", ROWS), Path("a.json").write_text(json.dumps(ROWS.tolist()))
    with pytest.raises(fastidx.InputError, match=message):
        clean(**options)
    assert sorted(os.listdir()) == ["a.json", "a.npz", "raw"] and files("raw") == {"a.jsonl": jsonl(range(7))}


def test_one_file_has_the_sources_own_lines_under_one_header():
    put("a.jsonl.gz", gzip.compress(jsonl(range(3))[:-1])), put("b.jsonl", jsonl(range(3, 7)).decode().encode("utf-16"))
    clean("raw/*.jsonl*", "out.jsonl")
    assert Path("out.jsonl").read_bytes() == jsonl(KEPT)
    head, rows = "name,x0,x1,x2,x3\n", [f"=0{n},{cells}\n" for n, cells in enumerate(CELLS)]
    put("a.csv", head + "".join(rows[:3])), put("b.csv", "\ufeff" + head + "".join(rows[3:]))
    clean("raw/*.csv", "out.csv")
    assert Path("out.csv").read_text() == head + "".join(rows[number] for number in KEPT)
    put("b.csv", "x0,x1,x2,x3,name\n" + "".join(f"{cells},b\n" for cells in CELLS[3:]))
    clean("raw/*.csv", "out.csv")
    assert Path("out.csv").read_text().splitlines()[3] == '"b",0.5,0.5,1.5,0.5'
    clean(TABLE, "out.jsonl")
    assert [*map(json.loads, Path("out.jsonl").read_text().splitlines())] == TABLE.take(KEPT).to_pylist()


def test_the_report_names_ids_files_and_reasons():
    put("a.jsonl", jsonl(range(3))), put("b.jsonl", jsonl(range(3, 7)))
    assert clean(out=None, id_column="name", report="r.parquet") == {"rows": 7, "kept": 4, "dropped": 3}
    assert pq.read_table("r.parquet").to_pydict() == {
        "dropped": ["é1", "é4", "é6"],
        "kept": ["é0", "é2", "é0"],
        "distance": pytest.approx([0, 0, 0], abs=1e-6),
        "file": [os.path.join("raw", name) for name in ("a.jsonl", "b.jsonl", "b.jsonl")],
        "reason": ["duplicate"] * 3,
    }
    for against, kept in (iter(TABLE[2:4].to_batches()), ["c", "d", "c"]), (ROWS[2:4], [0, 1, 0]):
        clean(out=None, id_column="name", against=against, report="r.parquet")
        report = pq.read_table("r.parquet").to_pydict()
        assert (report["dropped"], report["kept"], report["reason"]) == (["é2", "é3", "é4"], kept, ["against"] * 3)
    for source in TABLE, iter(TABLE.to_batches(3)):
        clean(source, "out.parquet", id_column="score", report="r.parquet")
        assert pq.read_table("out.parquet").to_pylist() == TABLE.take(KEPT).to_pylist()
        assert pq.read_table("r.parquet")["file"].to_pylist() == [None] * 3


@pytest.mark.parametrize("against", [None, np.vstack([[np.nan] * 4, ROWS[:1]])], ids=["alone", "against"])
def test_a_skipped_row_is_kept_and_counted(against):
    bad = b'{"name": "short", "v": [1]}\n{"name": "cut\n'
    put("day=1/a.jsonl", bad + jsonl(range(7)))
    kept, dropped = (KEPT, [3, 6, 8]) if against is None else ([2, 3, 4, 5], [2, 3, 8])
    counts = clean(on_invalid="skip", against=against, report="r.parquet")
    assert counts == {"rows": 9, "kept": 6, "dropped": 3, "skipped": 2} and files() == {
        "day=1/a.jsonl": bad + jsonl(kept)
    }
    report = pq.read_table("r.parquet").to_pydict()
    assert report["dropped"] == dropped and report["kept"] == ([2, 4, 2] if against is None else [1] * 3)
    with pytest.raises(fastidx.InputError, match=r"line 2: .* cannot be kept in another format"):
        clean(out="out.parquet", on_invalid="skip", against=against)
    clean([{"v": [1.0]}, *TABLE.select(["v"]).to_pylist()], "out.parquet", on_invalid="skip", against=against)
    assert pq.read_table("out.parquet")["v"].to_pylist() == [[1], *ROWS[kept].tolist()]


@pytest.mark.parametrize("kind", ["file", "table"])
def test_metadata_names_the_rows_and_loses_the_same_ones(kind):
    np.save("raw/a.npy", ROWS), pq.write_table(table := TABLE.drop_columns("v"), "metadata.parquet")
    options = {"metadata": table if kind == "table" else "metadata.parquet", "id_column": "name", "prefer": "score"}
    clean(report="r.parquet", **options)
    assert np.array_equal(np.load("clean/a.npy"), ROWS[3:])
    assert pq.read_table("clean/_columns/metadata.parquet").to_pylist() == table[3:].to_pylist()
    assert pq.read_table("r.parquet")["kept"].to_pylist() == list("gge")
    clean(out="out.parquet", **options | {"prefer": "-score"})
    assert pq.read_table("out.parquet").to_pylist() == TABLE.rename_columns({"v": "vector"}).take(KEPT).to_pylist()


def test_the_command_prints_counts_and_may_write_only_a_report():
    put("a.jsonl", b"{broken\n" + jsonl(range(7)))
    command = "-m", "fastidx", "dedup", "raw", "--on-invalid", "skip", "--id-column", "name"
    done = python(*command, "--radius", "0.001", "--report", "r.csv", "--json")
    assert json.loads(done.stdout) == {"rows": 8, "kept": 5, "dropped": 3, "skipped": 1}
    assert "row 3: é2" in python(*command).stdout and sorted(os.listdir()) == ["r.csv", "raw"]
