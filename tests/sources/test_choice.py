"""The vector is chosen on evidence, in whatever form a column holds it, and never by elimination."""

import base64
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from reading import ROWS, assert_rows, drain, read, refusal, write

from fastidx.sources import open_source

NOISY = np.random.default_rng(0).standard_normal((40, 16)).astype(np.float32)
STRAY = {"title": [f"t{row}" for row in range(40)], "year": [1990 + row * 7 % 30 for row in range(40)]}
WIDE = {f"x{place}": ROWS[:, place] for place in range(6)}
CELLS = {
    "base64": lambda row: base64.b64encode(row.tobytes()).decode(),
    "base64 of float64": lambda row: base64.b64encode(row.astype(float).tobytes()).decode(),
    "sparsevec": lambda row: "{" + ",".join(f"{at}:{value}" for at, value in enumerate(row.tolist(), 1)) + "}/16",
    "list of text": lambda row: list(map(str, row.tolist())),
    "matrix": lambda row: str(row.reshape(4, 4).tolist()),
    "printed matrix": lambda row: np.array2string(row.reshape(4, 4).astype(float), floatmode="unique"),
}
UNREADABLE = {
    "hexadecimal": lambda row: "\\x" + np.tile(row, 2).tobytes().hex(),
    "float16": lambda row: base64.b64encode(np.tile(row, 4).astype(np.float16).tobytes()).decode(),
    "printed bytes": lambda row: str(row.tobytes()),
    "semicolons": lambda row: ";".join(map(str, row)),
    "colons": lambda row: ":".join(map(str, row)),
}


def saved(columns, folder, suffix):
    frame, path = pd.DataFrame(columns), folder / f"a.{suffix}"
    if suffix == "jsonl":
        return write(path, "".join(json.dumps(row) + "\n" for row in pa.table(columns).to_pylist()))
    frame.to_csv(path, index=False) if suffix == "csv" else frame.to_parquet(path)
    return path


every_table = pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])


@every_table
@pytest.mark.parametrize("cell", CELLS)
def test_an_encoded_vector_is_read_and_not_the_year(tmp_path, suffix, cell):
    assert_rows(saved({**STRAY, "payload": list(map(CELLS[cell], NOISY))}, tmp_path, suffix), NOISY)


@every_table
@pytest.mark.parametrize("cell", UNREADABLE)
def test_what_only_looks_like_a_vector_is_refused(tmp_path, suffix, cell):
    columns = {**STRAY, "tokens": STRAY["year"][::-1], "payload": list(map(UNREADABLE[cell], NOISY))}
    path = saved(columns, tmp_path, suffix)
    assert "'payload' may be the vectors" in refusal(path)
    assert_rows(path, STRAY["year"], column="year")


def test_numbers_that_are_spelled_out_in_records_are_a_rival():
    for cell in {str(place): 0.5 for place in range(6)}, [{"$numberDouble": "0.5"}] * 6:
        assert "'plot' may be the vectors" in refusal([{"year": 1990, "tokens": 7, "plot": cell}])


def test_a_named_column_needs_less_evidence():
    assert_rows(pa.table({"v": ["1 2", "3 4"]}), [[1, 2], [3, 4]], column="v")
    assert_rows(pa.table({"v": [NOISY[0, :3].tobytes()]}), NOISY[:1, :3], column="v")


def test_blobs():
    blobs = [row.tobytes() for row in NOISY]
    for kind in pa.binary(), pa.large_binary(), pa.binary(64):
        assert_rows(pa.table({**STRAY, "blob": pa.array(blobs, kind)}), NOISY)
    faults = read(pa.table({"blob": [*blobs, None, blobs[0][:8]]}), column="blob").faults
    assert sorted(faults.values()) == ["the vector has 8 bytes, not 64", "the vector is missing or garbled"]
    np.save(file := io.BytesIO(), np.tile(NOISY[0], 100))
    assert "not in a known form" in refusal(pa.table({**STRAY, "blob": [file.getvalue()] * 40}))


@every_table
@pytest.mark.parametrize("beside", [{}, {"size": [0.5] * 5040}])
def test_a_vector_column_may_be_empty_at_first(tmp_path, suffix, beside):
    columns = {"price": [1.5] * 5040, **beside, "note": ["words " * 5] * 5040, "v": [None] * 5000 + ROWS.tolist()}
    result = drain(open_source(saved(columns, tmp_path, suffix)), 1 << 16)
    assert len(result.faults) == 5000 and np.array_equal(result.vectors[5000:], ROWS)


def test_json_keys_may_be_absent_at_first(tmp_path):
    records = [{"n": 1}] * 20_000 + [{"n": 1, "tag": "x", "doc": {"v": row}} for row in ROWS.tolist()]
    path = write(tmp_path / "a.jsonl", "\n".join(map(json.dumps, records)))
    result = drain(open_source(path, keep="tag"), 1 << 16)
    assert np.array_equal(result.vectors[20_000:], ROWS) and result.kept[-1] == {"tag": "x"}


def test_null_vectors_of_postgres(tmp_path):
    lines = [f"{n}\t{n}.5\t" + (str(row) if n % 5 == 0 else "\\N") for n, row in enumerate(ROWS.tolist())]
    result = read(write(tmp_path / "a.tsv", "\n".join(["id\tprice\tv", *lines])), id_column="id")
    assert set(result.faults.values()) == {"the vector is missing"} and np.array_equal(result.vectors[::5], ROWS[::5])


@every_table
def test_a_lone_number_is_taken_only_when_it_is_named(tmp_path, suffix):
    path = saved(STRAY, tmp_path, suffix)
    assert "'year', name it in column=" in refusal(path)
    assert_rows(path, STRAY["year"], column="year")


@every_table
def test_numbered_columns_are_weighed_against_short_lists(tmp_path, suffix):
    assert_rows(saved({"year": [f"({year})" for year in STRAY["year"]], **WIDE}, tmp_path, suffix))
    path = saved({"box": [[1, 2]] * 40, **WIDE}, tmp_path, suffix)
    assert "'box'" in refusal(path) and "'x0'" in refusal(path)
    assert_rows(path, column="x0:x5")


def test_what_lies_beside_a_clear_vector_is_no_rival():
    beside = {"meta": [{"box": [1, 2]}] * 40, "digest": [bytes(range(100, 132))] * 40, "embedding_model": ["m"] * 40}
    assert_rows(pa.table({"v": list(ROWS), **beside}))
    assert_rows(pa.table({**WIDE, **beside}))
    assert_rows(pa.table({"v": list(ROWS), "vector": ["mosquito"] * 40, "features": ["pool, 2 beds"] * 40}))
    assert_rows(
        pa.table({"lat": ROWS[:, 0], "lon": ROWS[:, 1], "tags": [["a"]] * 40, "note": [None] * 40}), ROWS[:, :2]
    )


@every_table
def test_long_text_and_codes_beside_a_few_dimensions_are_no_rival(tmp_path, suffix):
    beside = {"url": ["https://example.org/" + "x" * 150] * 40, "hosts": ["10.1.2.3/10.2.3.4"] * 40}
    assert_rows(saved({**beside, "lat": ROWS[:, 0], "lon": ROWS[:, 1]}, tmp_path, suffix), ROWS[:, :2])
    assert_rows(saved({"zips": [["10115", "10117"]] * 40, "v": ROWS.tolist()}, tmp_path, suffix))


def test_a_hidden_embedding_is_a_rival_to_a_list():
    table = pa.table({"tokens": [[1, 2]] * 40, "doc": [{"embedding": row} for row in ROWS.tolist()]})
    assert "'tokens', 'doc.embedding'" in refusal(table)
    assert "such as 'doc.embedding'" in refusal(table, column="doc")
    assert_rows(table, column="doc.embedding")


def response(number, *rows):
    data = [{"object": "embedding", "index": at, "embedding": row} for at, row in enumerate(rows)]
    return {
        "id": f"batch_{number}",
        "custom_id": f"d{number}",
        "response": {"status_code": 200, "body": {"data": data}},
    }


@pytest.mark.parametrize("container", ["jsonl", "parquet", "list"])
def test_the_output_of_a_batch_of_requests(tmp_path, container):
    records = [response(number, row) for number, row in enumerate(ROWS.tolist())]
    records += [{"id": "x", "custom_id": "failed", "response": None}, response(41, *ROWS[:2].tolist()), response(42)]
    source = records if container == "list" else saved(pa.Table.from_pylist(records).to_pydict(), tmp_path, container)
    result = read(source, id_column="custom_id", keep="response.status_code")
    assert np.array_equal(result.vectors[:40], ROWS) and result.kept[0] == {"response.status_code": 200}
    assert result.ids[:2] == ["d0", "d1"]
    assert sorted(why[:22] for why in result.faults.values()) == [
        "it has several vectors",
        *["the vector is missing"] * 2,
    ]
    assert np.array_equal(read(source, column="response.body.data[0].embedding").vectors[41], ROWS[0])
    assert np.array_equal(read(source, column="response.body.data[1].embedding").vectors[41], ROWS[1])
    assert "has no column 'response.bdy'" in refusal(source, column="response.bdy")


def test_only_the_nested_values_that_are_read_can_be_at_fault(tmp_path):
    records = [{"_source": {"a.b": n, "odd": [n, "x"][n % 2], "v": row}} for n, row in enumerate(ROWS.tolist())]
    path = write(tmp_path / "a.jsonl", "\n".join(map(json.dumps, records)))
    assert assert_rows(path, id_column="_source.a.b").ids == list(range(40))


def test_spark_vectors_may_be_dense_or_sparse_by_row(tmp_path):
    lists = {"indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
    kind, rows = pa.struct({"type": pa.int8(), "size": pa.int32(), **lists}), np.where(ROWS > 0, ROWS, 0)
    dense = [{"type": 1, "values": row} for row in rows]
    sparse = [{"type": 0, "size": 6, "indices": np.flatnonzero(row), "values": row[row > 0]} for row in rows]
    for first, second, form in (dense, dense, "dense"), (sparse, dense, "sparse"), (dense, sparse, "dense"):
        pq.write_table(pa.table({"features": pa.array(first[:20], kind)}), tmp_path / "part-0.parquet")
        pq.write_table(pa.table({"features": pa.array(second[20:30] + first[30:], kind)}), tmp_path / "part-1.parquet")
        assert assert_rows(tmp_path, rows).source.form == form
    assert len(read(pa.array([*sparse, None, {"type": 1, "values": [1]}], kind)).faults) == 2


def test_bad_sparsevecs_are_named():
    result = read(pa.table({"v": ["{1:1,3:2}/3", "{}/3", "{4:1}/3", "{1:1}/4", "oops", None]}))
    assert result.vectors[:2].tolist() == [[1, 0, 2], [0, 0, 0]]
    assert [why for _, why in sorted(result.faults.items())] == [
        "'4:1' is not index:value with an index from 1 to 3",
        "the vector has 4 values, not 3",
        "the vector is not like {1:0.5}/4",
        "the vector is missing",
    ]


def test_a_dict_of_vectors_is_never_transposed():
    named = {f"doc{number}": row for number, row in enumerate(ROWS)}
    assert assert_rows(named).ids == list(named)
    assert assert_rows({key: {"embedding": row} for key, row in named.items()}).ids == list(named)
    few = dict(list(named.items())[:3])
    assert "list(data.items())" in refusal(few)
    assert assert_rows(list(few.items()), ROWS[:3]).ids == list(few)
    assert_rows(pa.table(few), ROWS[:3].T)
    assert_rows(few, ROWS[:3], shape=(6,), queries=True)
    assert_rows(WIDE)
    assert_rows({"height": ROWS[:, 0] + 170, "weight": ROWS[:, 1] + 70}, ROWS[:, :2] + [170, 70])


@pytest.mark.parametrize("given", [list, iter])
@pytest.mark.parametrize("name", [int, str])
def test_pairs_of_id_and_vector(given, name):
    ids = list(map(name, range(40)))
    assert assert_rows(given(zip(ids, ROWS, strict=True))).ids == ids
    triples = [(key, row, {"n": 1}) for key, row in zip(ids, ROWS.tolist(), strict=True)]
    assert assert_rows(given(triples), keep="metadata.n").kept[0] == {"metadata.n": 1}


def test_a_generator_of_single_vectors_may_reuse_its_buffer():
    def rows():
        buffer = np.empty(6, np.float32)
        for buffer[:] in ROWS:
            yield buffer

    assert_rows(rows())
    assert_rows(iter(ROWS.tolist()))


METADATA = pd.DataFrame({"key": [f"k {row}" for row in range(40)], "tag": ["a, b"] * 40})


@every_table
def test_metadata_of_text_alone(tmp_path, suffix):
    options = {"metadata": saved(METADATA.to_dict("list"), tmp_path, suffix), "id_column": "key", "keep": "tag"}
    result = assert_rows(ROWS, **options)
    assert (result.ids, result.kept[39]) == (METADATA["key"].tolist(), {"tag": "a, b"})
    assert next(result.source.chunks(100, 33)).ids[0].as_py() == "k 33"
    for rows in ROWS[:39], iter([ROWS[:39]]), iter([ROWS, ROWS]):
        assert "one row of metadata for each vector" in refusal(rows, **options)
    assert "'nope'" in refusal(ROWS, **options | {"keep": "nope"})


def test_metadata_is_part_of_the_source():
    one, other = (open_source(ROWS, metadata=table, id_column="key") for table in (METADATA, METADATA[::-1]))
    assert one.fingerprint() != other.fingerprint()
    assert "--keep" in refusal(ROWS, metadata=METADATA)
    faults = read(ROWS[:2], metadata=pa.table({"key": ["a", None]}), id_column="key")
    assert faults.faults == {"the array, row 1": "in the metadata, row 1, the id is missing"}
