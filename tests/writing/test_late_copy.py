"""A build that copies its vectors while it hashes them."""

import itertools
import sys

import numpy as np
import pytest
from lifecycle import Fork, assert_same, die, leftovers, manifest_of, points

import fastidx
from fastidx.context import Context
from fastidx.sources import open_source
from fastidx.writing.late_copy import can_copy_late

ROWS = np.tile(points(9000), 64)[:, :480]
ROWS[[7, 8000], 3] = np.nan


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    assert can_copy_late(open_source(tmp_path / "rows.npy"), Context(2, 1 << 30))
    return tmp_path / "rows.npy"


def build(source, folder, threads=2, **options):
    return fastidx.build(source, folder, threads=threads, memory="1GB", on_invalid="skip", **options)


def assert_whole(index, expected):
    assert not manifest_of(index.path)["linked"] and not leftovers(index.path)
    index.verify()
    assert index.get([0, 9, 8999])["vector"].to_pylist() == ROWS[[0, 9, 8999]].tolist()
    assert manifest_of(index.path)["calibration"] == manifest_of(expected.path)["calibration"]
    assert_same(index.search(ROWS[10:50]), expected.search(ROWS[10:50]))


def test_the_index_is_that_of_a_copy_made_first_and_needs_no_source(source, tmp_path):
    expected, index = build(source, tmp_path / "first", threads=1), build(source, tmp_path / "late")
    source.unlink()
    assert_whole(index, expected)
    assert_whole(fastidx.open(index.path), expected)


@pytest.mark.parametrize(("before", "after"), [(2, 1), (1, 2)])
def test_a_killed_build_resumes_either_way(source, tmp_path, before, after):
    expected = build(source, tmp_path / "whole", threads=1)

    def killed(number, folder):
        records = itertools.count()

        def audit(event, arguments):
            if event == "os.rename" and str(arguments[1]).endswith(".json") and next(records) == number:
                die()

        sys.addaudithook(audit)
        build(source, folder, before)
        return False

    for number in itertools.count(2):
        folder = tmp_path / str(number)
        if not Fork(lambda: killed(number, folder)).result(if_killed=True):  # noqa: B023
            break
        assert_whole(build(source, folder, after, resume=True), expected)
    assert number > 4


def test_other_sources_are_copied_first(tmp_path):
    sources = {"whole numbers": np.ones_like(ROWS), "by column": np.asfortranarray(ROWS), "small": ROWS[:100]}
    for name, rows in sources.items():
        np.save(file := tmp_path / f"{name}.npy", rows)
        assert not can_copy_late(open_source(file), Context(2, 1 << 30)), name
    np.save(file, ROWS)
    assert not can_copy_late(open_source(file), Context(2, 1 << 25))
