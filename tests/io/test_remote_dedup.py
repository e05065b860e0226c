"""A deduplication whose source, output and `seen` are in an object store."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
from lifecycle import points
from remote import bytes_of, names_in, put

import fastidx

LINES = [f'{{"v": {row}}}\n'.encode() for row in points(30, 8).tolist()]
MARKS = {".fastidx-dedup.json", "_SUCCESS"}


def clean(bucket, source, out, **options):
    return fastidx.deduplicate(f"{bucket}/{source}", f"{bucket}/{out}/", radius=0, metric="l2", **options)


def test_a_folder_replaces_only_an_earlier_output(bucket):
    put(f"{bucket}/raw/a.jsonl", b"".join(LINES[:9])), put(f"{bucket}/raw/b/c.jsonl", b"".join(LINES[5:]))
    clean(bucket, "raw", "clean")
    assert bytes_of(f"{bucket}/clean/b/c.jsonl") == b"".join(LINES[9:])
    clean(bucket, "raw/a.jsonl", "clean")
    assert names_in(f"{bucket}/clean") == {"a.jsonl", *MARKS} and not names_in(f"{bucket}/clean/b")
    for out, message in ("raw", "is an input"), ("raw/b", "no deduplication wrote"):
        with pytest.raises(fastidx.InputError, match=message):
            clean(bucket, "raw/a.jsonl", out)


def test_runs_at_once_share_seen_without_a_lock(bucket):
    def run(day):
        clean(bucket, f"{day}.jsonl", f"clean/{day}", seen=f"{bucket}/seen")
        return bytes_of(f"{bucket}/clean/{day}/{day}.jsonl").splitlines(keepends=True)

    for day in range(4):
        put(f"{bucket}/{day}.jsonl", b"".join(LINES[5 * day : 5 * day + 15]))
    with ThreadPoolExecutor(2) as pool:
        days = [*pool.map(run, [0, 1]), *pool.map(run, [2, 3])]
    assert (
        sorted(itertools.chain(*days)) == sorted(LINES)
        and run(1) == days[1]
        and len(fastidx.open(f"{bucket}/seen")) == 30
    )
