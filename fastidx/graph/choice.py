"""Chooses between the graph and the buckets, by what the calibration says that each would do for a query."""

from fastidx import costs
from fastidx.costs import Costs
from fastidx.effort import EXACT, Effort, calibrated_walk
from fastidx.graph.file import is_warm, mapped_graph
from fastidx.graph.walks import THIN
from fastidx.io.places import Url
from fastidx.ivf.kmeans import TreeProber
from fastidx.ivf.layout import BucketLayout
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView

_FILTER_POWER = 0.8  # where a share f of the rows pass, a query takes 1 / f to this power times the steps [graph]
_HOPS_TO_SPARE = 2  # times the mean, or many walks would be cut short
_MOST_THIN = 0.1  # of the buckets: a query in one of those pays for both structures [upkeep]
_SURELY_CHEAPER = 0.8  # the estimates can be a third too low, and a graph must not slow a search [graph]
# Queries unlike the rows take more work. Long walks cost their square, where a batch's long scans share more [graph].
_UNLIKE_WORK, _UNLIKE_CHEAPER = 4, 0.7


def may_walk(reader: ViewReader) -> bool:
    """Whether the graph is on a local disk and fits the memory. A walk reads all over it.

    Its kernel re-ranks too, and takes one type of stored value.
    """
    snapshot = reader.view.snapshot
    if "graph" not in snapshot.manifest.calibration or isinstance(snapshot.folder, Url):
        return False
    is_one_type = len({segment.entry.dtype for segment in snapshot.segments}) == 1
    return is_one_type and mapped_graph(snapshot).stays and fits_budget(reader)


def fits_budget(reader: ViewReader) -> bool:
    snapshot = reader.view.snapshot
    return reader.context.window(snapshot.mapped_bytes + mapped_graph(snapshot).entry.size) is None


def with_walk(reader: ViewReader, effort: Effort, k: int, recall: float, count: float) -> Effort:
    """The effort for so many queries, with a walk if that is the cheaper way to the recall."""
    view, manifest = reader.view, reader.view.snapshot.manifest
    if effort == EXACT or (calibration := effort.calibrated) is None or not may_walk(reader):
        return effort
    if (calibrated := calibrated_walk(manifest.calibration, k, recall)) is None:
        return effort
    (walk, usual), own, density = calibrated, Costs.of(view), max(view.density, 1e-9)
    added = view.rows - view.rows_before(int(view.snapshot.bases[manifest.graph_segments]))
    filtering = density**-_FILTER_POWER

    def probing(work: float) -> float:
        probes, rows = usual.probes * work, float(view.snapshot.bases[-1])
        share = min(1.0, probes * calibration.bucket_share)
        scanning = own.scanning(share * rows, share / manifest.buckets_per_row, count)
        batch = costs.BATCH / count if count > costs.FEW_QUERIES else 0
        return min(own.exact, costs.RANKING + probes * costs.VISIT + scanning + batch)

    def walking(work: float) -> float:
        reranking = (usual.walk_reranked - usual.reranked) * own.per_reranked
        return own.walking(usual.hops * work) + own.scanning(added, 1.0, count) + reranking

    def cost_ratio(work: float) -> float:
        """A walk also queues the hidden rows that it passes through, so it is charged in full for them."""
        return walking(work / density) / probing(work * filtering)

    is_cheaper = cost_ratio(1) < _SURELY_CHEAPER
    is_cheaper &= usual.hops * filtering < walk.stop.most_hops / _HOPS_TO_SPARE
    if costs.FEW_QUERIES < count < costs.FEWEST_CHECKED:  # a larger batch notices unlike queries, and leaves the graph
        is_cheaper &= cost_ratio(_UNLIKE_WORK) < _UNLIKE_CHEAPER * _SURELY_CHEAPER
    return effort._replace(walk=walk) if is_cheaper and _is_even(view) and is_warm(view.snapshot) else effort


def _is_even(view: IndexView) -> bool:
    """Whether the view's rows lie among the others, and not apart as those of one topic do."""
    if view.density >= 1 - _MOST_THIN:
        return True
    prober = BucketLayout.of(view).prober
    return isinstance(prober, TreeProber) and view.remembered(
        _is_even, lambda: bool((prober.ranking.densities < THIN * view.density).mean() < _MOST_THIN)
    )
