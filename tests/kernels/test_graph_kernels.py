"""The kernels that make a graph's nodes and walk them, against plain NumPy."""

import naive_graph as naive
import numpy as np
import pytest
from sketching import scores, sketched

from fastidx.arrays import Stop
from fastidx.kernels.cpu.graph.edges import choose_edges, offer_back
from fastidx.kernels.cpu.graph.neighbours import NO_ENTRY
from fastidx.kernels.cpu.graph.nodes import DEGREE, NodeRoom, Nodes, make_nodes, node_bytes
from fastidx.kernels.cpu.graph.tracing import Traces, trace
from fastidx.kernels.cpu.graph.walk import Path, Walking
from fastidx.kernels.cpu.join.records import Tile, as_records

COUNT, COSINE = 300, 0.4


def graph(width):
    """(sketches, targets, nodes) of rows with edges to their nearest."""
    rng = np.random.default_rng(width)
    rows = sketched(rng.normal(size=(COUNT, width)) * rng.uniform(0.8, 1.2, (COUNT, 1)), rng.uniform(1, 2, COUNT))
    targets = np.argsort(scores(rows, rows, COSINE), axis=1)[:, 1 : DEGREE + 1].astype(np.uint32)
    numbers, nodes = np.arange(COUNT, dtype=np.uint32), np.empty((COUNT, node_bytes(width)), np.uint8)
    places, targets = np.column_stack([numbers, targets]), np.ascontiguousarray(targets)
    make_nodes(as_records(rows), places, targets, numbers + 7, COSINE, NodeRoom.empty(width), nodes)
    return rows, targets, nodes


def walked(nodes, queries, stop, shown=(), k=10):
    where = Nodes(np.array([nodes.ctypes.data]), 20, len(nodes), (nodes.shape[1] - 256) // 5)
    shape = len(queries.codes), stop.most_hops
    out = Traces(np.full(shape, -1), *np.full((2, *shape), np.inf, np.float32), np.full(shape, -1))
    how = Walking(where, np.array(shown, np.int32), 0.0, COSINE, stop, Path.empty(where, k, stop.most_hops))
    trace(how, queries, k, np.full((shape[0], 1), -1), out)
    assert not how.path.visited.any()
    return out


@pytest.mark.parametrize("width", [16, 64, 80, 512])
def test_a_node_holds_its_sketch_and_the_signs_of_its_edges(width):
    rows, targets, nodes = graph(width)
    node, values = naive.decoded(nodes, width), rows.codes * rows.scales[:, None].astype(float)
    steps, own, others = values[targets] - values[:, None], rows.residuals[:, None], rows.residuals[targets]
    np.testing.assert_allclose(node["sketch"], values)
    assert (node["target"] == targets).all() and (node["position"] == np.arange(COUNT) + 7).all()
    assert (node["norm"] == rows.norms).all() and (node["signs"] * steps > -1e-6).all()
    np.testing.assert_allclose(node["slope"], 2 * (steps**2).sum(2) / np.abs(steps).sum(2), rtol=0.01)
    bias = (steps**2).sum(2) + node["slope"] * np.einsum("ned,nd->ne", node["signs"], values)
    bias += others**2 - own**2 - 2 * COSINE * own * (others - own)
    np.testing.assert_allclose(node["bias"], bias, rtol=2**-8, atol=1e-3)


@pytest.mark.parametrize("width", [16, 192, 512])
def test_a_walk_scores_each_node_and_takes_it_for_the_least_estimate_of_an_earlier_one(width):
    (rows, _, nodes), rng = graph(width), np.random.default_rng(1)
    queries, parts = sketched(rng.normal(size=(4, width)), 1.5), naive.decoded(nodes, width)
    out, table = walked(nodes, queries, Stop(9.0, 1e6, 2e6, 40)), scores(queries, rows, COSINE) + queries.norms[:, None]
    assert (out.positions == out.nodes + 7).all() and (np.diff(np.sort(out.nodes)) > 0).all()
    np.testing.assert_allclose(out.distances, np.take_along_axis(table, out.nodes, 1), rtol=1e-4)
    for query, path, taken, distances in zip(queries.codes * queries.scales[:, None], *out[:3], strict=True):
        offered = np.full((len(path), COUNT), np.inf)
        for hop, number in enumerate(path):
            node = {name: part[number] for name, part in parts.items()}
            offered[hop, node["target"]] = naive.estimates(node, query, distances[hop])
        tolerance = 0.25 * taken[1:].mean() / np.sqrt(width)  # of the tables' rounding, a sixth of the signs' own error
        assert np.median([np.abs(offered[:hop, path[hop]] - taken[hop]).min() for hop in range(1, 40)]) < tolerance
        assert taken[1] < offered[0].min() + 3 * tolerance


def test_a_walk_ends_sooner_with_less_reach_and_passes_through_hidden_rows():
    *_, nodes = graph(64)
    queries = sketched(np.random.default_rng(2).normal(size=(20, 64)), 1.5)
    short, long = ((walked(nodes, queries, Stop(reach, 1e6, 2e6, COUNT)).nodes >= 0).sum() for reach in (1.0, 1.4))
    assert 20 * 10 <= short < long / 2
    out = walked(nodes, queries, Stop(1.2, 1e6, 2e6, COUNT), shown=[0x55555555] * 10)
    visited = out.nodes >= 0
    assert (np.isfinite(out.distances) == (out.positions % 2 == 0))[visited].all() and (
        out.positions[visited] % 2
    ).any()


def test_nodes_of_random_bytes_do_a_walk_no_harm():
    nodes = np.random.default_rng(3).integers(0, 256, (COUNT, node_bytes(64)), np.uint8)
    nodes.view(np.uint32)[:, 48:80] %= 2 * COUNT
    out = walked(nodes, sketched(np.ones((3, 64))), Stop(9.0, 1e6, 2e6, COUNT), shown=[-1])
    assert 0 <= out.nodes[:, 1].min() <= out.nodes.max() < COUNT


@pytest.mark.parametrize("count", [0, 1, 20, 47, 80])
def test_edges_go_to_the_candidates_with_the_fewest_detours(count):
    rows = sketched(np.random.default_rng(count).normal(size=(81, 16)))
    table = scores(rows, rows) + rows.norms[:, None]
    near, own = np.argsort(table[0])[1:].astype(np.uint32), np.sort(table[0])[1:].astype(np.float32)
    own[count:], out = np.inf, np.empty((1, 31), np.int32)
    choose_edges(as_records(rows), near[None], own[None], Tile.empty(16, 0), np.empty(160, np.int32), out)
    expected = naive.fewest_detours(own[:count], table[near[:count]][:, near[:count]], 31).tolist()
    assert out[0].tolist() == expected + [-1] * (31 - len(expected))


def test_a_row_is_offered_back_to_those_that_do_not_list_it():
    points = np.random.default_rng(4).normal(size=(200, 6))
    table = ((points[:, None] - points) ** 2).sum(axis=2).astype(np.float32) + np.diag(np.full(200, np.inf, "f"))
    entries = np.sort(table.view(np.int32).astype(np.int64) << 32 | np.arange(200))
    lists, back = entries[:, :8].copy(), np.full((100, 8), NO_ENTRY)
    offer_back(lists, 0, np.sort(table)[:, 7].copy(), (50, 150), back)
    for row, own in zip(range(50, 150), back, strict=True):
        expected = [entry for entry in entries[row, 8:-1] if row in lists[entry & 255] & 255][:8]
        assert own[own != NO_ENTRY].tolist() == expected
