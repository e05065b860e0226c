"""A plain reference for grouped hits."""

import numpy as np


def best_groups(table, groups, k, per_group=1):
    """The columns of each row's k best groups, `per_group` slots to each and -1 in an unused one.

    `table` is infinite where a row may not be returned. A negative group is a null.
    """
    out = np.full((len(table), k, per_group), -1)
    groups = np.where(groups < 0, -1 - np.arange(len(groups)), groups)
    for slots, distances in zip(out, table, strict=True):
        order = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
        ranked = groups[order]
        for own, first in zip(slots, np.sort(np.unique(ranked, return_index=True)[1]), strict=False):
            members = order[ranked == ranked[first]][:per_group]
            own[: len(members)] = members
    return out.reshape(len(table), -1)


def without(table, lists):
    table = table.copy()
    for distances, own in zip(table, lists, strict=True):
        distances[np.asarray(own, np.int64)] = np.inf
    return table


def distances_of(table, columns):
    return np.where(columns < 0, np.inf, np.take_along_axis(table, columns, 1))


def recall(found, truth):
    return ((truth[:, :, None] == found[:, None]).any(axis=2) & (truth >= 0)).sum() / (truth >= 0).sum()
