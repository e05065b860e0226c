"""What `recall=` promises, as one check."""

import naive_search as naive
import numpy as np


def check(index, rows, queries, metric="l2", k=10, recall=0.95, ids=None, most_scanned=0.5, **options):
    """`ids` are those of `rows`, ascending. Unless `most_scanned` is None, the buckets must have done the work."""
    hits, table = index.search(queries, k, recall=recall, **options), naive.distances(queries, rows, metric)
    found = hits.ids if ids is None else ids.searchsorted(hits.ids)
    if ids is not None:
        np.testing.assert_array_equal(ids[found], hits.ids)
    assert naive.recall(table, found) >= recall - (0.01 if len(queries) >= 512 else 0.02)
    assert (np.diff(np.sort(found)) > 0).all() and (np.diff(hits.distances) >= 0).all()
    np.testing.assert_allclose(hits.distances, np.take_along_axis(table, found, 1), rtol=1e-4, atol=1e-14)
    if most_scanned is not None:
        stored = len(index) + index.info()["deleted"]
        assert hits.stats["exact"] < 0.05 and hits.stats["scanned"] < most_scanned * stored, hits.stats
    return hits
