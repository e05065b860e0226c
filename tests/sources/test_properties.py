"""What is written comes back, and damage gives a one-line refusal or well-formed chunks."""

import csv
import json
import random

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reading import ROWS, drain, write

from fastidx.errors import InputError
from fastidx.sources import open_source

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
matrices = arrays(
    np.float32, st.tuples(st.integers(1, 12), st.integers(1, 5)), elements=st.floats(allow_nan=False, width=32)
)


def lines(rows):
    return "".join(f"{row}\n" for row in rows)


def table(rows):
    return pa.table({"v": list(rows)})


WRITERS = {
    "a.npy": np.save,
    "a.npz": np.savez_compressed,
    "sparse.npz": lambda path, rows: scipy.sparse.save_npz(path, scipy.sparse.csr_array(rows), compressed=False),
    "a.fvecs": lambda path, rows: np.insert(rows.view(np.int32), 0, rows.shape[1], axis=1).tofile(path),
    "a.fbin": lambda path, rows: write(path, np.uint32(rows.shape).tobytes() + rows.tobytes()),
    "a.parquet": lambda path, rows: pq.write_table(table(rows), path, row_group_size=5),
    "a.arrow": lambda path, rows: pyarrow.feather.write_feather(table(rows), path, "uncompressed", chunksize=5),
    "a.csv": lambda path, rows: np.savetxt(
        path, rows, delimiter=",", header=",".join(f"x{place}" for place in range(rows.shape[1])), comments=""
    ),
    "cell.csv": lambda path, rows: write(path, "v\n" + lines(f'"{row}"' for row in rows.tolist())),
    "a.jsonl": lambda path, rows: write(path, lines(json.dumps({"v": row}) for row in rows.tolist())),
    "a.json": lambda path, rows: write(path, json.dumps([{"v": row} for row in rows.tolist()], indent=1)),
    "a.bin": lambda path, rows: write(
        path, b"%d %d\n" % rows.shape + b"".join(b"w%d %s\n" % (n, row.tobytes()) for n, row in enumerate(rows))
    ),
    "a.svm": lambda path, rows: write(
        path, lines("1 " + " ".join(f"{n}:{v}" for n, v in enumerate(row, 1)) for row in rows.tolist())
    ),
    "a.mtx": lambda path, rows: scipy.io.mmwrite(path, scipy.sparse.coo_array(rows.astype(float))),
    "a.safetensors": lambda path, rows: safetensors.numpy.save_file({"v": rows}, path),
    "a.txt": lambda path, rows: write(
        path, lines(" ".join([f"w{n}", *map(str, row)]) for n, row in enumerate(rows.tolist()))
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@pytest.mark.parametrize("name", WRITERS)
@quick
@given(rows=matrices, chunk_bytes=st.integers(1, 300), start=st.integers(0, 13), stop=st.none() | st.integers(0, 13))
def test_any_range_comes_back(folder, name, rows, chunk_bytes, start, stop):
    rows = np.nan_to_num(rows) if name == "a.json" else rows  # JSON has no infinity
    WRITERS[name](folder / name, rows)
    source = open_source(folder / name)
    np.testing.assert_array_equal(drain(source, chunk_bytes, start, stop).vectors, rows[start:stop])
    assert source.count_rows() == len(rows)


@settings(quick, max_examples=60)
@given(
    ids=st.lists(st.text('ab é語,;\t|"\n#1.', max_size=6).map("<{}>".format), min_size=1, max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_comes_back(folder, ids, delimiter, quoting, encoding):
    rows = [[key, *row] for key, row in zip(ids, ROWS[:, :2].tolist(), strict=False)]
    with open(folder / "ids.csv", "w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([["id", "a", "b"], *rows])
    result = drain(open_source(folder / "ids.csv", id_column="id"))
    assert [[key, *row] for key, row in zip(result.ids, result.vectors.tolist(), strict=True)] == rows


@pytest.mark.parametrize("name", WRITERS)
def test_damage_never_gets_past_as_a_crash(tmp_path, name):
    WRITERS[name](tmp_path / name, ROWS[:6])
    clean, rng, noticed = (tmp_path / name).read_bytes(), random.Random(0), 0
    for attempt in range(60):
        damaged = bytearray(clean)
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(damaged))
            damaged[place : place + rng.choice([0, 1, 1, 1])] = [rng.choice(b'\0\xff\x7f\n\r",; [{-9e')]
        path = write(tmp_path / f"{attempt}-{name}", damaged[: rng.choice([None, None, place])])
        try:
            noticed += bool(drain(open_source(path)).faults)
        except InputError as error:
            assert "\n" not in str(error) and path.name in str(error)
            noticed += 1
    assert noticed >= 15
