"""Chooses between the graph and the buckets, by what the calibration says that each would do for a query."""

import math

from fastidx import costs
from fastidx.costs import Costs
from fastidx.effort import EXACT, Effort, calibrated_walk
from fastidx.graph.file import is_warm, mapped_graph
from fastidx.io.places import Url
from fastidx.views.reader import ViewReader

_FILTER_POWER = 0.8  # where a share f of the rows pass, a walk takes 1 / f to this power times the hops [graph]


def may_walk(reader: ViewReader) -> bool:
    """Whether the graph is on a local disk and fits the memory. A walk reads all over it."""
    snapshot = reader.view.snapshot
    if "graph" not in snapshot.manifest.calibration or isinstance(snapshot.folder, Url):
        return False
    file = mapped_graph(snapshot)
    return file.stays and reader.context.window(snapshot.mapped_bytes + file.entry.size) is None


def with_walk(reader: ViewReader, effort: Effort, k: int, recall: float, count: float) -> Effort:
    """The effort for so many queries, with a walk if that is the cheaper way to the recall."""
    view, manifest = reader.view, reader.view.snapshot.manifest
    if effort == EXACT or effort.calibrated is None or not may_walk(reader):
        return effort
    if (calibrated := calibrated_walk(manifest.calibration, k, recall)) is None:
        return effort
    (walk, usual), own, density = calibrated, Costs.of(view), max(view.density, 1e-9)
    added = view.rows - view.rows_before(int(view.snapshot.bases[manifest.graph_segments]))

    def of_buckets(probes: float) -> float:
        share = min(1.0, probes / density * effort.calibrated.bucket_share)  # type: ignore[union-attr]
        scanning = own.scanning(share * view.snapshot.bases[-1], share, count)
        return min(own.exact, costs.RANKING + probes / density * costs.TREE_PROBE + scanning)

    beside = own.scanning(added, 1.0, count) + (usual.walk_reranked - usual.reranked) * own.per_reranked
    if usual.hops / density**_FILTER_POWER * own.per_hop + beside >= of_buckets(usual.probes):
        return effort
    if not is_warm(view.snapshot):
        return effort
    worthwhile = math.ceil(of_buckets(usual.unlike_probes) / own.per_hop)
    return effort._replace(walk=walk._replace(worthwhile_hops=worthwhile))
