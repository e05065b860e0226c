"""The kernels of the joins against plain NumPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg

from fastidx.arrays import Sketches
from fastidx.ivf.meetings import meetings
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.kernels.cpu.encode.quantize import quantize
from fastidx.kernels.cpu.graph import neighbours
from fastidx.kernels.cpu.join.close import MOST_IN_MEETING, list_close
from fastidx.kernels.cpu.join.polytopes import polytope_labels
from fastidx.kernels.cpu.join.records import Tile, as_sketches, records_in

SIZES = np.array([1, 2, 3, 17, 1, 64, 65, 300, 1500])  # the last is crowded
STARTS, ROWS = SIZES.cumsum() - SIZES, SIZES.sum()
BUCKETS = np.arange(len(SIZES)).repeat(SIZES)


@pytest.fixture(params=[16, 80, 192])
def case(request):
    """(sketches, their records, the squared distances that they stand for at a residual cosine of 1)."""
    random, sketches = np.random.default_rng(0), Sketches.empty(ROWS, request.param)
    rows = (random.normal(size=(ROWS, 4)) @ random.normal(size=(4, request.param))).astype(np.float32)
    quantize(rows, ((rows**2).sum(axis=1) * random.uniform(1, 1.1, ROWS)).astype(np.float32), sketches)
    whole = np.column_stack([sketches.codes * sketches.scales[:, None].astype(np.float64), sketches.residuals])
    norms, numbers = (whole**2).sum(axis=1), np.arange(ROWS)
    return (
        sketches,
        records_in(to_blocks(sketches, numbers, numbers), numbers),
        norms[:, None] + norms - 2 * whole @ whole.T,
    )


def test_records_hold_the_sketches(case):
    for given, held in zip(case[0], as_sketches(case[1]), strict=True):
        np.testing.assert_array_equal(held, given)


def test_each_close_pair_of_a_bucket_is_listed_once(case):
    sketches, records, squared = case
    reach, found = float(np.quantile(squared, 0.05) ** 0.5), []
    tile, out = Tile.empty(sketches.codes.shape[1], 1.0), np.empty((MOST_IN_MEETING + 100, 2), np.uint32)
    for entries, edges in meetings(STARTS, SIZES, 4096):
        while len(edges):
            done, count = list_close(records, entries.astype(np.uint32), edges, reach, tile, out)
            found, edges = [*found, *map(tuple, entries[out[:count]].tolist())], edges[done:]
    inside = np.triu(BUCKETS[:, None] == BUCKETS, 1)
    within, near = (
        set(zip(*np.nonzero(inside & (squared <= limit**2)), strict=True)) for limit in (reach, 1.5 * reach)
    )
    assert len(set(found)) == len(found) and len(within) > 10_000 and within <= set(found) <= near


def distances_of(lists):
    return (lists >> 32).astype(np.int32).view(np.float32)


@pytest.mark.parametrize("depth", [8, 24])
def test_lists_hold_the_best_of_the_buckets_whichever_thread_offers_them(case, depth):
    sketches, records, squared = case

    def linked(threads):
        lists, versions = np.full((ROWS, depth), neighbours.NO_ENTRY), np.zeros(ROWS, np.int32)

        def link(batch):
            room = Tile.empty(sketches.codes.shape[1], 1.0), neighbours.Copies.empty(depth)
            rows = batch.entries.astype(np.uint32)
            neighbours.link_meetings(records, rows, rows, batch.edges, *room, lists, versions)

        with ThreadPoolExecutor(threads) as pool:  # every pair is offered four times
            list(pool.map(link, [batch for batch in meetings(STARTS, SIZES, 100) for _ in range(4)]))
        return lists

    lists, allowed = linked(1), (BUCKETS[:, None] == BUCKETS) & ~np.eye(ROWS, dtype=bool)
    table = np.where(allowed, squared, np.inf)
    tolerance = {"rtol": 1e-4, "atol": 1e-5 * sketches.norms.max()}
    np.testing.assert_allclose(distances_of(lists), np.sort(table, axis=1)[:, :depth], **tolerance)
    rows, places = np.nonzero(lists != neighbours.NO_ENTRY)
    np.testing.assert_allclose(
        distances_of(lists)[rows, places], table[rows, lists[rows, places] & neighbours.NO_ROW], **tolerance
    )
    np.testing.assert_array_equal(linked(4), lists)


def test_a_walk_offers_the_links_of_the_links(case):
    sketches, records, squared = case
    links = np.random.default_rng(1).integers(1, ROWS + 1, (ROWS, 16)).astype(np.uint32)
    links[::3, 5:] = 0
    rows, lists = np.arange(0, ROWS, 7), np.full((len(range(0, ROWS, 7)), 8), neighbours.NO_ENTRY)
    neighbours.link_second_neighbours(
        records, links, rows, 1.0, neighbours.Walk.empty(16, sketches.codes.shape[1], lists.shape[1]), lists
    )
    for row, found in zip(rows, distances_of(lists), strict=True):
        second = np.setdiff1d(links[links[row][links[row] > 0] - 1], [0, row + 1]).astype(int) - 1
        np.testing.assert_allclose(
            found, np.sort(squared[row, second])[:8], rtol=1e-4, atol=1e-5 * sketches.norms.max()
        )


def test_rows_share_a_label_when_they_share_their_vertices(case):
    sketches, records, _ = case
    width = sketches.codes.shape[1]
    length = 1 << (width - 1).bit_length()
    signs, folded = np.random.default_rng(2).choice(np.float32([-1, 1]), (3, length)), min(length, 64)
    labels, hadamard = np.zeros(ROWS, np.uint64), scipy.linalg.hadamard(folded)
    polytope_labels(records, np.arange(ROWS, dtype=np.uint32), signs, 3, 16, np.empty(folded, np.float32), labels)
    padded = np.pad(sketches.codes.astype(np.int64), ((0, 0), (0, length - width)))
    rotated = [(padded * own).reshape(ROWS, -1, folded).sum(axis=1) @ hadamard for own in signs]
    values = np.hstack(rotated)[:, :48].reshape(ROWS, 3, 16)
    axes = 15 - np.abs(values[..., ::-1]).argmax(axis=2)
    codes = (2 * axes + (np.take_along_axis(values, axes[..., None], 2)[..., 0] < 0)) @ [1, 32, 1024]
    np.testing.assert_array_equal(labels[:, None] >> 32 == labels >> 32, codes[:, None] == codes)
