import io
import pickle
import subprocess
import sys
import uuid

import h5py
import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
from reading import ROWS, assert_rows, drain, read, refusal, write

from fastidx.sources import open_source

SMALL = np.arange(240).reshape(40, 6) % 100


def vecs(rows):
    return b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in rows)


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return header.getvalue()


@pytest.mark.parametrize(
    ("given", "taken"),
    [(kept, kept) for kept in ("u1", "i1", "f2", "f4", "f8")]
    + [("?", "u1"), ("i2", "f4"), ("u2", "f4"), ("i4", "f8"), ("u8", "f8"), (">f4", "f4"), (">i2", "f4"), ("g", "f8")],
)
@pytest.mark.parametrize("order", "CF")
def test_every_type_and_order(tmp_path, given, taken, order):
    array = SMALL.astype(given, order).reshape(40, 2, 3).copy(order)
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", array)
    for source in array, tmp_path / "a.npy", tmp_path / "a.npz":
        opened = assert_rows(source, array).source
        assert (opened.dtype, opened.shape, opened.rows) == (np.dtype(taken), (2, 3), 40)


def test_strided_unaligned_and_wrapped_arrays():
    class Wrapped:
        def __array__(self, dtype=None, copy=None):
            return ROWS

    assert_rows(ROWS[::-2, ::2], ROWS[::-2, ::2])
    assert_rows(np.frombuffer(b"x" + ROWS.tobytes(), np.float32, offset=1).reshape(ROWS.shape))
    for source in Wrapped(), ROWS.tolist(), list(ROWS), iter(np.array_split(ROWS, 3)), np.array_split(ROWS, 3):
        assert_rows(source)


def test_clean_arrays_are_not_copied(tmp_path):
    np.save(tmp_path / "a.npy", ROWS)
    assert all(np.shares_memory(chunk.vectors, ROWS) for chunk in read(ROWS).chunks)
    assert all(chunk.location for chunk in assert_rows(tmp_path / "a.npy").chunks)
    assert all(chunk.location for chunk in assert_rows(np.load(tmp_path / "a.npy", "r")[7:], ROWS[7:]).chunks)


def test_releasing_keeps_the_changes_in_a_private_map(tmp_path):
    np.save(tmp_path / "a.npy", ROWS)
    private = np.load(tmp_path / "a.npy", "c")
    private += 1
    assert not any(chunk.location for chunk in assert_rows(private, ROWS + 1).chunks)


def test_an_expected_shape_admits_bare_flat_and_no_rows():
    for one in ROWS[0], ROWS[0].tolist(), ROWS[0].reshape(2, 3), ROWS[0].reshape(2, 3).tolist(), ROWS[:1]:
        assert assert_rows(one, ROWS[:1], shape=(2, 3)).source.shape == (2, 3)
    for nothing in [], np.empty((0, 6)), iter([]):
        assert (open_source(nothing, shape=(2, 3)).shape, read(nothing, shape=(6,)).source.rows) == ((2, 3), 0)
    assert "dimension 6, but dimension 5" in refusal(ROWS, shape=(5,))
    assert "(3, 2)" in refusal(ROWS.reshape(40, 3, 2), shape=(2, 3))
    assert "reshape(1, -1)" in refusal(ROWS[0])
    assert "empty" in refusal([])


@pytest.mark.parametrize("source", [ROWS.astype(complex), ROWS.astype(str), np.empty((3, 0)), None, 5, b"abc"])
def test_what_is_not_vectors_is_refused(source):
    assert refusal(source).startswith("the ")


def test_ragged_and_masked_rows_are_faults_and_nan_passes():
    assert read([[1, 2], [3], None, [4, None], [5, 6]]).faults == {
        "the list, row 1": "the vector has 1 values, not 2",
        "the list, row 2": "the vector is missing",
        "the list, row 3": "a value is null",
    }
    assert list(read(np.ma.masked_equal([[1, 2], [3, 4]], 4)).faults) == ["the array, row 1"]
    assert_rows([[np.nan, np.inf]], [[np.nan, np.inf]])


@pytest.mark.parametrize("ids", [[-1, 2**53 + 1, 2**63 - 1], ["007", "7", "語"]])
@pytest.mark.parametrize("container", [list, np.array, pa.array, lambda ids: pa.chunked_array([ids[:1], ids[1:]])])
def test_ids_are_exact(ids, container):
    assert read(ROWS[:3], ids=container(ids)).ids == ids


def test_odd_ids():
    key = uuid.UUID(int=5)
    assert read(ROWS[:1], ids=[key]).ids == [str(key)]
    assert read(ROWS[:2], ids=[4, None]).faults == {"the array, row 1": "the id is missing"}
    for ids in [2**63], np.array([2**63], np.uint64), [1.5], [2.0**60], [True], "a", [[1]]:
        assert "ids" in refusal(ROWS[:1], ids=ids)
    assert "39 entries" in refusal(ROWS, ids=range(39))
    assert "39 entries" in refusal(iter([ROWS]), ids=range(39))
    assert "41 entries" in refusal(iter([ROWS]), ids=range(41))
    assert "no columns" in refusal(ROWS, id_column="id")


def test_a_generator_is_read_once_and_may_reuse_its_buffer():
    def batches():
        buffer, ids = np.empty((10, 6), np.float32), np.empty(10, np.int64)
        yield {"v": buffer[:0], "id": ids[:0]}
        for first in range(0, 40, 10):
            buffer[:], ids[:] = ROWS[first : first + 10], range(first, first + 10)
            yield {"v": buffer, "id": ids}

    result = assert_rows(batches(), id_column="id", keep="id")
    assert result.ids == [row["id"] for row in result.kept] == list(range(40))
    source = result.source
    assert (source.rows, source.fingerprint()) == (None, None)
    with pytest.raises(ValueError, match="only once"):
        drain(source)
    assert "batch 1 of the stream has dimension 5" in refusal(iter([ROWS, ROWS[:, :5]]))
    assert "same type" in refusal(iter([SMALL.astype("u1"), ROWS]))
    assert_rows(iter([ROWS[:9], ROWS[9:].astype("f8")]))


def test_benchmark_formats(tmp_path):
    for suffix, dtype in {"fvecs": "f4", "bvecs": "u1", "ivecs": "i4"}.items():
        assert_rows(write(tmp_path / f"a.{suffix}", vecs(SMALL.astype(dtype))), SMALL)
    for suffix, dtype in {"fbin": "f4", "u8bin": "u1", "i8bin": "i1"}.items():
        path = write(tmp_path / f"a.{suffix}", np.uint32([40, 6]).tobytes() + SMALL.astype(dtype).tobytes())
        assert all(chunk.location for chunk in assert_rows(path, SMALL).chunks)
    path = write(tmp_path / "b.fvecs", vecs(ROWS[:-1]) + np.int32(5).tobytes() + ROWS[-1].tobytes())
    assert read(path).faults == {f"{path}, row 39": "the vector has 5 values, not 6"}


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.npy", npy_header((40, 6)) + ROWS.tobytes()[:-1], "cut off"),
        ("a.npy", npy_header((10**12, 128)), "cut off"),
        ("a.npy", (npy_header((40, 6)) + ROWS.tobytes()) * 2, "does not match"),
        ("a.npy", npy_header((0, 2**40)), "limit"),
        ("a.npy", pickle.dumps(ROWS), "never read"),
        ("a.npy", b"", "not a .npy"),
        ("a.fvecs", vecs(ROWS)[:-2], "cut off"),
        ("a.fvecs", np.int32([2**31 - 1, 0]).tobytes(), "cut off"),
        ("a.fbin", np.uint32([2**32 - 1, 2**20]).tobytes(), "cut off"),
        ("a.parquet", b"PAR1", "cannot be read"),
        ("a.pkl", pickle.dumps(ROWS), "known format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_files_are_refused(tmp_path, name, content, cause):
    message = refusal(write(tmp_path / name, content))
    assert name in message and cause in message


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", ROWS.astype(object))
    np.savez(tmp_path / "a.npz", x=ROWS.astype(object))
    np.savez(tmp_path / "b.npz", x=ROWS, ids=np.arange(40).astype(object))
    assert "never unpickled" in refusal(tmp_path / "a.npy")
    assert "never unpickled" in refusal(tmp_path / "a.npz")
    assert "never unpickled" in refusal(tmp_path / "b.npz", id_column="ids")


@pytest.mark.parametrize("name", ["a.npz", "a.hdf5"])
def test_named_arrays(tmp_path, name):
    def save(**arrays):
        if name.endswith("npz"):
            return np.savez(path, **arrays)
        with h5py.File(path, "w") as file:
            file.update(arrays)

    path, words = tmp_path / name, [f"w{row}" for row in range(40)]
    save(train=ROWS, test=ROWS[:3], neighbors=SMALL, word=np.array(words, "S"), label=np.arange(40))
    result = assert_rows(path, id_column="word", keep="label")
    assert (result.ids, result.kept[7]) == (words, {"label": 7})
    assert drain(result.source, start=33).ids == words[33:]
    assert_rows(path, ROWS[:3], queries=True)
    assert_rows(path, SMALL, column="neighbors")
    save(a=ROWS, b=ROWS)
    assert "--column" in refusal(path)
    save(a=ROWS[0])
    assert_rows(path, ROWS[:1], shape=(6,))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_matrices(tmp_path, layout):
    dense = np.where(ROWS > 20, ROWS, 0)
    matrix = scipy.sparse.csr_array(dense).asformat(layout)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    for source in matrix, tmp_path / "a.npz":
        opened = assert_rows(source, dense).source
        assert (opened.form, opened.shape, opened.rows) == ("sparse", (6,), 40)
        np.testing.assert_array_equal(drain(opened, 64, 11, 29).vectors, dense[11:29])


def test_fingerprints_follow_the_content(tmp_path):
    def fingerprint(source, **options):
        return open_source(source, **options).fingerprint()

    assert fingerprint(ROWS) == fingerprint(np.asfortranarray(ROWS)) != fingerprint(ROWS[::-1])
    assert fingerprint(ROWS, ids=range(40)) != fingerprint(ROWS, ids=range(1, 41))
    np.save(tmp_path / "a.npy", ROWS)
    before = fingerprint(tmp_path / "a.npy")
    assert fingerprint(tmp_path / "a.npy") == before
    np.save(tmp_path / "a.npy", ROWS[1:])
    assert fingerprint(tmp_path / "a.npy") != before


def test_an_array_needs_no_heavy_import():
    script = """
import sys, numpy
from fastidx.sources import open_source
list(open_source(numpy.ones((2, 3))).chunks(100))
print(*sys.modules)
"""
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "scipy", "numba", "pyarrow.compute", "pyarrow.parquet", "pyarrow.json"} & set(loaded)
