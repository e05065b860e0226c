"""Packed bits in the forms that people store them."""

import base64
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from reading import assert_rows, command, read, refusal, write

import fastidx

BITS = np.random.default_rng(0).random((30, 64)) < 0.5
BITS[1] = BITS[0] ^ (np.arange(64) % 20 == 3)
BITS[2, :12] = False
BYTES = np.packbits(BITS, axis=1)
BLOBS = [row.tobytes() for row in BYTES]
WORDS = BYTES.view("<u8")[:, 0]
SIGNS = np.where(BITS, 1, -1)
SPELLINGS = {
    "hex": [blob.hex() for blob in BLOBS],
    "upper": [blob.hex().upper() for blob in BLOBS],
    "0x": [hex(int.from_bytes(blob)) for blob in BLOBS],
    "postgres": [f"\\x{blob.hex()}" for blob in BLOBS],
    "base64": [base64.b64encode(blob).decode() for blob in BLOBS],
    "0101": ["".join(map(str, row)) for row in BITS.astype(int)],
    "unsigned": [*map(str, WORDS)],
    "signed": [*map(str, WORDS.view(np.int64))],
}


def parquet(path, **columns):
    pq.write_table(pa.table(columns), path / "a.parquet")
    return path / "a.parquet"


def npy(path, array):
    np.save(path / "a.npy", array)
    return path / "a.npy"


def jsonl(path, cells):
    return write(path / "a.jsonl", "\n".join(json.dumps({"id": n, "simhash": cell}) for n, cell in enumerate(cells)))


SOURCES = {
    "uint64": lambda path: WORDS,
    "int64 column": lambda path: WORDS.view(np.int64)[:, None],
    "python": lambda path: WORDS.tolist(),
    "series": lambda path: pd.Series(WORDS),
    "frame": lambda path: pd.DataFrame({"width": range(300, 330), "height": 200, "phash": WORDS}),
    "records": lambda path: [{"phash": word} for word in WORDS.tolist()],
    "npy": lambda path: npy(path, WORDS.astype(">u8")),
    "parquet": lambda path: parquet(path, name=[*map(str, range(30))], phash=WORDS),
    "json": lambda path: jsonl(path, WORDS.tolist()),
    "json hex": lambda path: jsonl(path, SPELLINGS["hex"]),
    "blobs": lambda path: BLOBS,
    "strings": lambda path: np.array(SPELLINGS["hex"]),
    "float signs": lambda path: SIGNS.astype(np.float32),
    "int8 signs": lambda path: npy(path, SIGNS.astype(np.int8)),
    "listed signs": lambda path: parquet(path, code=SIGNS.tolist()),
    "streamed signs": lambda path: iter(np.split(SIGNS, 3)),
    "fps": lambda path: write(path / "a.fps", "#FPS1\n" + "".join(f"{b.hex()}\t{b.hex()} x\t1\n" for b in BLOBS)),
}


@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
@pytest.mark.parametrize("form", SOURCES)
def test_every_form_serves_every_call(tmp_path, form, metric):
    index = fastidx.build(SOURCES[form](tmp_path), tmp_path / "index", metric=metric)
    assert index.get(index.search(BYTES, 1).ids[:, 0])["vector"].to_pylist() == BYTES.tolist()
    plain = fastidx.build(BYTES, tmp_path / "plain", metric=metric, ids=[*map(str, range(30))])
    assert plain.search(SOURCES[form](tmp_path), 1).ids[:, 0].tolist() == [*map(str, range(30))]
    plain.add(SOURCES[form](tmp_path), ids=[*map(str, range(30, 60))])
    assert plain.get(["31"])["vector"].to_pylist() == [BYTES[1].tolist()]
    radius = 4 if metric == "hamming" else 0.2
    assert fastidx.deduplicate(SOURCES[form](tmp_path), tmp_path / "out.parquet", radius=radius, metric=metric) == {
        "rows": 30,
        "kept": 29,
        "dropped": 1,
    }


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    ("name", "header", "line", "options"),
    [
        ("a.txt", "", "{1}", {}),
        ("a.csv", "hash\n", "{1}", {}),
        ("a.csv", "file,phash\n", "p{0}.jpg,{1}", {"id_column": "file"}),
        ("a.csv", "id;width;h\n", "{0};640;{1}", {"column": "h"}),
        ("a.txt", "", "{1} p{0}.jpg", {"column": "0", "id_column": "1"}),
    ],
)
def test_spellings_in_text_files(tmp_path, spelling, name, header, line, options):
    file = write(tmp_path / name, header + "\n".join(map(line.format, range(30), SPELLINGS[spelling])))
    assert_rows(file, BYTES, bits=True, **options)
    assert_rows(file, BYTES, bits=True, shape=(8,), **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_garbled_hash_is_a_fault_of_its_line(tmp_path, spelling):
    cells = [*SPELLINGS[spelling], "9" * 21, ""]
    file = write(tmp_path / "a.csv", "id,hash\n" + "\n".join(f"{n},{cell}" for n, cell in enumerate(cells)))
    faults = read(file, bits=True).faults
    assert "is not 8 bytes" in faults.pop(f"{file}, line 32") and list(faults.values()) == ["the vector is missing"]


def test_hashes_of_other_widths(tmp_path):
    assert_rows(BYTES.reshape(15, 16).view(np.uint64), BYTES.reshape(15, 16), bits=True)
    assert_rows(
        pa.table({"h": WORDS.reshape(15, 2).tolist()}, pa.schema({"h": pa.list_(pa.uint64())})),
        BYTES.reshape(15, 16),
        bits=True,
    )
    assert_rows(np.uint16([1, 7]), [[1, 0], [7, 0]], bits=True)
    assert_rows(BYTES.view(np.uint32), BYTES, bits=True)
    assert_rows(np.array(["101100001", "000000001"]), [[176, 128], [0, 128]], bits=True)
    assert_rows(SIGNS[:, :13], np.packbits(BITS[:, :13], axis=1), bits=True)
    assert list(read([2**32], bits=True, shape=(4,)).faults.values()) == ["the hash has more than 32 bits"]


def test_one_query_in_any_form(tmp_path):
    index = fastidx.build(WORDS, tmp_path / "index", metric="hamming")
    for query in WORDS[1], int(WORDS[1]), BLOBS[1], BYTES[1], BYTES[1].tolist(), BITS[1], SIGNS[1]:
        assert index.search(query, 2).distances.tolist() == [[0, 4]]
    assert index.search(0, 1).distances[0, 0] == BITS.sum(axis=1).min()


def test_a_part_may_hold_only_small_hashes(tmp_path):
    for number, hashes in enumerate([[0, 1], [2**40]]):
        pq.write_table(pa.table({"phash": hashes}), tmp_path / f"{number}.parquet")
    assert_rows(tmp_path, np.array([[0], [1], [2**40]], "<u8").view(np.uint8), bits=True)


def test_numbers_that_are_bytes_stay_bytes(tmp_path):
    for rows in BYTES.astype(np.int64), BYTES[:, :1].astype(np.int64), BITS, BYTES.view(np.int8):
        assert_rows(rows, rows, bits=True, sets=True)
        assert_rows(pa.table({"v": rows.tolist()}), rows, bits=True, sets=True)
    frame = pd.DataFrame(BYTES[:, :3]).assign(hash=SPELLINGS["hex"])
    assert_rows(write(tmp_path / "a.csv", frame.to_csv(index=False, header=False)), BYTES[:, :3], bits=True)


def test_signs_get_a_warning_from_an_index_that_has_a_byte_for_each_bit(tmp_path, caplog):
    fastidx.build(BITS, tmp_path / "index", metric="hamming").search(SIGNS)
    assert "give 0 and 1" in caplog.text


@pytest.mark.parametrize(
    ("form", "given"), [("npy", WORDS), ("int8 signs", SIGNS), ("fps", np.array(SPELLINGS["hex"]))]
)
def test_deduplicate_writes_the_form_that_it_read(tmp_path, form, given):
    fastidx.deduplicate(SOURCES[form](tmp_path), tmp_path / "out.parquet", radius=4, metric="hamming")
    assert pq.read_table(tmp_path / "out.parquet")["vector"].to_pylist() == np.delete(given, 1, axis=0).tolist()


def test_a_row_of_signs_with_a_zero_is_a_fault():
    signs = SIGNS.copy()
    signs[7, 3] = 0
    assert list(read(signs, bits=True).faults) == ["the array, row 7"]


def test_fps_on_the_command_line(tmp_path):
    text = "#FPS1\n#num_bits=61\n#type=Example/1\n" + "".join(f"{b.hex()}\tM {n}\r\n" for n, b in enumerate(BLOBS))
    file, folder = str(write(tmp_path / "a.fps", text)), str(tmp_path / "index")
    assert "'jaccard' or 'hamming'" in refusal(file)
    command(["build", file, "-o", folder, "--metric", "hamming"])
    said = command(["search", folder, file, "-k", "2", "--query-id", "id"])
    assert '"M 0",1,"M 1",4' in said.stdout
    assert list(read(write(tmp_path / "b.fps", text + "ff\tshort\n"), bits=True).faults) == [
        f"{tmp_path}/b.fps, line 34"
    ]


@pytest.mark.parametrize("source", [SPELLINGS["hex"], SPELLINGS["0x"][0]], ids=["list", "one"])
def test_hashes_that_are_taken_for_paths_get_a_remedy(tmp_path, source):
    with pytest.raises(fastidx.InputError, match=r"does not exist.*numpy\.array"):
        fastidx.build(source, tmp_path / "index", metric="hamming")
    assert len(fastidx.build(np.array(SPELLINGS["hex"]), tmp_path / "index", metric="hamming")) == len(BITS)
