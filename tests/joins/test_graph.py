"""The neighbour graph from overlapping buckets, which needs a large index."""

import logging

import naive_search as naive
import numpy as np
import pyarrow.parquet as pq
import pytest

import fastidx
from fastidx.graph.lists import NeighbourLists

COUNT = 50_000
ROWS = naive.clustered(COUNT, 48, clusters=400)[0]
ROWS[-2500:] = ROWS[-1]  # a crowded bucket
LIVE = np.flatnonzero(np.arange(COUNT) % 10)
SAMPLE = np.arange(0, len(LIVE), 37)


@pytest.fixture(scope="module", params=["l2", "cosine"])
def case(request, tmp_path_factory):
    index = fastidx.build(ROWS[:40_000], tmp_path_factory.mktemp("graph") / "index", metric=request.param)
    index.add(ROWS[40_000:])
    index.delete(np.arange(0, COUNT, 10))
    table = naive.distances(ROWS[LIVE[SAMPLE]], ROWS[LIVE], request.param).astype(np.float32)
    table[np.arange(len(SAMPLE)), SAMPLE] = np.inf
    return index, table


@pytest.mark.parametrize(("k", "recall"), [(1, 0.9), (10, 0.8), (10, 0.95), (30, 0.9)])
def test_it_delivers_the_recall_in_row_order(case, caplog, k, recall):
    index, table = case
    caplog.set_level(logging.INFO, "fastidx.closing")
    graph = index.knn_graph(k, recall=recall)
    assert "overlapping buckets" in caplog.text
    ids, neighbours, distances = (graph[name].to_numpy().reshape(-1, k) for name in ("id", "neighbor", "distance"))
    assert (ids == LIVE[:, None]).all() and (neighbours != ids).all() and (neighbours % 10).all()
    assert (np.diff(distances) >= 0).all() and (np.diff(np.sort(neighbours)) > 0).all()
    found = LIVE.searchsorted(neighbours[SAMPLE])
    np.testing.assert_allclose(distances[SAMPLE], np.take_along_axis(table, found, 1), rtol=1e-5, atol=1e-6)
    assert recall - 0.01 - 0.01 * (k == 1) <= naive.recall(table + 1e-6, found) < 1


def test_a_small_budget_and_one_thread_give_the_same_graph(case, tmp_path, monkeypatch):
    index, _ = case
    monkeypatch.setattr("fastidx.graph.lists._ALWAYS_IN_MEMORY", 1 << 20)
    written = index.knn_graph(10, recall=0.8, memory="16MB", threads=1, out=tmp_path / "graph.parquet")
    assert pq.read_table(written).equals(index.knn_graph(10, recall=0.8))


def test_walking_in_excerpts_gives_the_lists_of_walking_in_memory(case, monkeypatch):
    index, _ = case

    def best(memory, walks):
        lists = NeighbourLists(index._searcher(2, memory), 16)
        assert lists._on_disk == (memory is not None)
        lists.link(2)
        if walks:
            lists.walk()
        return np.array(lists.finish(walks, 12))

    in_memory = best(None, True)
    assert (in_memory != best(None, False)).any(axis=1).mean() > 0.2
    monkeypatch.setattr("fastidx.graph.lists._ALWAYS_IN_MEMORY", 1 << 20)
    monkeypatch.setattr("fastidx.graph.lists._USUAL_MET", 1)  # so that excerpts outgrow the budget, and are split
    np.testing.assert_array_equal(best("16MB", True), in_memory)
