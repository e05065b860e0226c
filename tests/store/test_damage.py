"""Damaged files give a named error, and never a crash or a hang."""

import os
import shutil

import numpy as np
import pytest
import scipy.sparse
from lifecycle import Fork, listed_files, manifest_of, points, spilling_rows, table_of
from released.record import HERE

import fastidx
from fastidx.store import mapped, snapshot

ROWS = points(400)
KINDS = ("dense", "many tables", "string ids", "sparse", "linked", "spilled")


def make(kind, folder):
    options, ids = {}, np.arange(400)
    if kind == "string ids":
        ids = np.array([f"ряд {number}" for number in ids])
        table = table_of(ROWS, id=ids, label=[str(number % 3) for number in range(400)])
        parts, options = (table[:300], table[300:]), {"id_column": "id", "keep": "label"}
    elif kind == "sparse":
        rows = scipy.sparse.csr_array(np.where(ROWS > 0.3, ROWS, 0))
        parts = rows[:300], rows[300:]
    elif kind == "linked":
        np.save(folder.with_suffix(".npy"), ROWS[:300])
        parts, options = (folder.with_suffix(".npy"), ROWS[300:]), {"copy_vectors": False}
    elif kind == "spilled":
        parts = spilling_rows(), spilling_rows(100, seed=1)
    else:
        parts = ROWS[:300], ROWS[300:]
        options = {"family": fastidx.Family("cs-srp", tables=4, hashes=4)} if kind == "many tables" else {}
    index = fastidx.build(parts[0], folder, **options)
    index.add(parts[1])
    assert kind != "spilled" or index.info()["tables"] == 2
    index.delete(ids[::7])
    return ids[1:6]


def use(folder, ids):
    index = fastidx.open(folder, threads=1)
    queries = points(12, index.info()["dimension"], seed=1)
    efforts = {"probes": 2, "rerank": 20}, {"probes": 1000, "rerank": 20}, {"exact": True}
    answers = [index.search(queries, 5, **effort).to_arrow().to_pydict() for effort in efforts]
    index.search(queries[:1], 5, where="id is not null", probes=3, rerank=10)
    return answers, index.get(ids).to_pydict(), index.info()["buckets"]


@pytest.fixture(params=KINDS)
def built(request, tmp_path):
    """(a folder, some of its ids, its files)."""
    folder = tmp_path / "index"
    ids = make(request.param, folder)
    return folder, ids, [folder / name for name in ("manifest.json", *listed_files(folder))]


def flip(path, offset, mask):
    with path.open("r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ mask]))


@pytest.mark.parametrize("checked_at_open", [True, False])
def test_a_changed_byte_gives_an_error_or_the_right_answer(built, checked_at_open):
    folder, ids, files = built
    right, trials = use(folder, ids), 100

    def work():
        if not checked_at_open:
            snapshot._CHECKED_AT_OPEN = 0  # as for an index too large to check when it is opened
        random, refused = np.random.default_rng(0), 0
        for trial in range(trials):
            file = files[trial % len(files)]
            # Arrow's metadata lies at both ends of a file, and is where a change does most harm.
            size = file.stat().st_size
            offset = int(random.integers(size) if random.random() < 0.5 else random.integers(-600, 900) % size)
            mask = int(random.integers(1, 256))
            os.write(2, f"{file.name} {offset} {mask}\n".encode())
            flip(file, offset, mask)
            try:
                assert use(folder, ids) == right
            except fastidx.FastidxError:
                refused += 1
            flip(file, offset, mask)
        return refused

    assert Fork(work).result() > trials // 2
    assert use(folder, ids) == right


def test_damage_in_a_large_file_is_found_where_it_is_read(tmp_path):
    rows, texts = points(40_000, 64), [f"text number {number:09}" * 9 for number in range(40_000)]
    folder = fastidx.build(table_of(rows, text=texts), tmp_path / "index", keep="text").path
    files = {role: folder / file["name"] for role, file in manifest_of(folder)["segments"][0]["files"].items()}
    for role, value in ("vectors", rows[30_000].tobytes()), ("rows", texts[30_000].encode()):
        flip(files[role], offset := files[role].read_bytes().index(value), 4)
        index = fastidx.open(folder)
        assert index.search(rows[5], 1, probes=1, rerank=1).to_arrow()["text"].to_pylist() == [texts[5]]
        for call in lambda: index.search(rows[30_000]).to_arrow(), lambda: index.get([30_000]), index.compact:  # noqa: B023
            with pytest.raises(fastidx.CorruptIndexError, match=f"{files[role].name} fails its checksum at byte"):
                call()
        flip(files[role], offset, 4)


def test_an_index_in_long_use_comes_to_need_no_loading(tmp_path):
    rows = points(40_000, 64)
    index = fastidx.open(fastidx.build(rows, tmp_path / "index").path)
    first = index.search(rows[0], probes=4, rerank=20)
    assert not index._view.snapshot.is_ready
    for _ in range(100):
        np.testing.assert_array_equal(index.search(rows[0], probes=4, rerank=20).ids, first.ids)
    assert index._view.snapshot.is_ready


def test_a_large_file_of_format_1_never_crashes_a_search(tmp_path):
    """It has no checksums by page, and is too large to check whole."""
    folder = shutil.copytree(HERE / "format-1" / "tables", tmp_path / "index")
    files, queries = (
        [folder / name for name in listed_files(folder) if "-" in name],
        HERE / "format-1" / "tables.queries.parquet",
    )

    def work():
        snapshot._CHECKED_AT_OPEN = mapped._MOST_CHECKED_WHOLE = 0
        random, refused = np.random.default_rng(0), 0
        for file in files * 20:
            offset, mask = int(random.integers(-900, 900) % file.stat().st_size), int(random.integers(1, 256))
            flip(file, offset, mask)
            try:
                fastidx.open(folder, threads=1).search(queries, probes=50, rerank=20).to_arrow()
            except fastidx.FastidxError:
                refused += 1
            flip(file, offset, mask)
        return refused

    assert Fork(work).result() > 0


def test_verify_names_the_file_with_a_flipped_bit(built):
    folder, _, files = built
    index, random = fastidx.open(folder), np.random.default_rng(1)
    for file in files:
        size = file.stat().st_size
        for offset in (0, size - 1, *random.integers(size, size=4).tolist()):
            mask = 1 << int(random.integers(8))
            flip(file, offset, mask)
            with pytest.raises(fastidx.CorruptIndexError, match=file.name):
                index.verify()
            flip(file, offset, mask)
    index.verify()


def test_verify_finds_a_flip_in_every_byte_of_the_manifest(tmp_path):
    index = fastidx.build(ROWS, tmp_path / "index")
    file = index.path / "manifest.json"
    for offset in range(file.stat().st_size):
        flip(file, offset, 1 << offset % 8)
        with pytest.raises(fastidx.CorruptIndexError, match=r"manifest\.json"):
            index.verify()
        flip(file, offset, 1 << offset % 8)


def test_a_cut_off_or_missing_file_is_named(built):
    folder, _, files = built
    for file in files:
        whole = file.read_bytes()
        for size in (len(whole) - 1, len(whole) // 2, 0, None):
            file.unlink()
            if size is not None:
                file.write_bytes(whole[:size])
            with pytest.raises(fastidx.CorruptIndexError, match=file.name):
                fastidx.open(folder)
        file.write_bytes(whole)


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    index = fastidx.build(ROWS, tmp_path / "index")
    file = index.path / "manifest.json"
    file.write_text(file.read_text().replace('"format_version": 3', '"format_version": 4'))
    names = set(os.listdir(index.path))
    for call in (lambda: fastidx.open(index.path), lambda: index.add(ROWS), index.compact):
        with pytest.raises(fastidx.FormatVersionError, match="upgrade"):
            call()
    assert set(os.listdir(index.path)) == names


def test_compact_does_not_give_damaged_rows_a_fresh_checksum(tmp_path):
    folder = fastidx.build(ROWS, tmp_path / "index").path
    flip(folder / manifest_of(folder)["segments"][0]["files"]["vectors"]["name"], 5000, 1)

    def work():
        snapshot._CHECKED_AT_OPEN = 0
        index = fastidx.open(folder)
        with pytest.raises(fastidx.CorruptIndexError, match=r"vectors\.arrow") as caught:
            index.compact()
        return str(caught.value)

    assert "checksum" in Fork(work).result()


def test_a_damaged_index_can_be_overwritten(tmp_path):
    folder = fastidx.build(ROWS, tmp_path / "index").path
    flip(folder / "manifest.json", 100, 1)
    assert len(fastidx.build(ROWS[:9], folder, overwrite=True)) == 9
    assert len(list(folder.glob("*.model.arrow"))) == 1


def test_a_write_to_a_removed_index_makes_no_folder(tmp_path):
    index = fastidx.build(ROWS, tmp_path / "index")
    shutil.rmtree(index.path)
    with pytest.raises(fastidx.InputError, match="does not exist"):
        index.add(ROWS)
    assert not index.path.exists()
