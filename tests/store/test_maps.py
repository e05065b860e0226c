"""Working arrays on disk, and what the system says about mapped files."""

import sys

import numpy as np
import pytest

from fastidx._util import memory_maps
from fastidx.store import scratch


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("count", [0, 1, 50_000])
def test_rows_are_copied_out_and_back_as_numpy_would(on_disk, count):
    random = np.random.default_rng(count)
    plain = random.integers(1 << 40, size=(300_000, 9))  # three windows
    array = scratch.temporary(plain.shape, plain.dtype, on_disk)
    array[:] = plain
    rows = random.integers(len(plain), size=count)
    np.testing.assert_array_equal(scratch.gather(array, rows, 2), plain[rows])
    rows = np.unique(rows)
    plain[rows] = values = random.integers(100, size=(len(rows), 9))
    scratch.scatter(array, rows, values, 2)
    scratch.release(array)
    np.testing.assert_array_equal(array, plain)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems may not say")
def test_a_file_is_cached_only_if_all_of_it_is(tmp_path):
    with (tmp_path / "file").open("wb") as file:
        file.write(bytes(1 << 23))
        file.truncate(1 << 24)  # a hole has no pages until it is read
    mapped = memory_maps.map_file(tmp_path / "file")
    assert memory_maps.is_cached(mapped[100 : 1 << 23])
    assert not memory_maps.is_cached(mapped)
