"""Sets the floors of an index's margins and probes, which serve the queries that its calibration has not met.

Each is as wide as is cheap for the usual rows. The less those need, the more is left for a small topic that needs more.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastidx.arrays import Sketches
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK, USUAL_TIED, count_tied
from fastidx.kernels.cpu.search.margins import BLURRED, OFFSET, WIDEST_SWING, Noise, floors_above, margin_terms

if TYPE_CHECKING:
    from fastidx.search.recall.trials import Trials

_FOREIGN_LEAP, _NEGLIGIBLE_SHARE = 2.0, 0.01  # lower ones answer more ordinary queries exactly [recall]
_CHEAP_ROWS, _DEARER_SHARE = 14, 0.25  # more serve more small topics, and slow all queries [peers]
_CHEAP_PROBES, _CHEAP_SHARE = 8, 0.5  # or this share of what the usual rows need: the same trade [peers]
_TIED_SHARES = np.linspace(1.4, 0.3, 23)
_FEWEST_TELLING, _TOLD_RECALL = 32, 0.95


def outside(sketches: Sketches) -> np.ndarray:
    """The share of each row's squared length that its sketch leaves out."""
    return sketches.residuals**2 / np.maximum(sketches.norms, 1e-30)


def least_foreign(sketches: Sketches) -> float:
    """Above the median row, the first leap in the shares `outside` the sketch, or a leap past them all."""
    upper = np.append(np.sort(np.maximum(outside(sketches), _NEGLIGIBLE_SHARE))[len(sketches.norms) // 2 :], np.inf)
    usual = float(upper[(upper[1:] > _FOREIGN_LEAP * upper[:-1]).argmax()])
    return min(_FOREIGN_LEAP * usual, 1 - (1 - usual) / _FOREIGN_LEAP)


def fit_tied(trials: Trials) -> float:
    """That of `Adaptation`."""
    counted = trials.first_counted(DIFFICULTY_RANK) & (trials.groups >= 0)[:, None]
    if not (usual := counted.any(axis=1)).any():
        return USUAL_TIED
    cheap = max(_CHEAP_PROBES, _CHEAP_SHARE * np.quantile(trials.probes[counted], _TOLD_RECALL))
    gaps, distances = trials.gaps[usual], trials.distances[usual]
    tied = np.empty(len(gaps))
    for share in _TIED_SHARES.tolist():
        count_tied(gaps, distances, share, 1.0, tied)
        if np.median(tied) <= cheap:
            break
    return share


def fit_swings(trials: Trials, noise: Noise) -> dict[str, float]:
    """Those of `Noise`.

    The swing is the widest that is cheap for most rows. The blind one is the widest of all, unless many trials have
    shown that less will do, as it does where residuals are noise.
    """
    kth, norms = trials.kth_scores(DIFFICULTY_RANK), trials.sketches.norms
    units = 2 * outside(trials.sketches) * (norms if noise.euclidean else np.sqrt(norms) * noise.longest)
    usable = (trials.groups >= 0) & (units > 0) & trials.counted.any(axis=1)
    usable &= np.isfinite(trials.kth_scores(_CHEAP_ROWS))
    if not usable.any():
        return {"swing": WIDEST_SWING}
    cheap = (trials.kth_scores(_CHEAP_ROWS)[usable] - kth[usable]) / units[usable]
    swings = {"swing": min(WIDEST_SWING, float(np.quantile(cheap, _DEARER_SHARE, method="lower")))}
    telling = usable & (kth + norms < (1 - noise.residual_cosine + WIDEST_SWING) * units)
    if noise.euclidean and np.count_nonzero(telling) >= _FEWEST_TELLING:
        needs = (trials.truth.sketch_scores[telling] - kth[telling, None]) / units[telling, None]
        needed = np.quantile(needs[trials.first_counted(DIFFICULTY_RANK)[telling]], _TOLD_RECALL, method="higher")
        swings["blind_swing"] = float(np.clip(needed, 0, WIDEST_SWING))
    return swings


def without_blurred(trials: Trials, noise: Noise) -> Trials:
    """The floors serve those. Counting them would raise the effort of all queries to that of one clump."""
    tenth, terms = trials.kth_scores(DIFFICULTY_RANK), margin_terms(trials.sketches, noise, 1.0, 1.0)
    is_blurred = floors_above(tenth, terms) > BLURRED * (tenth + terms[:, OFFSET])
    return trials._replace(counted=trials.counted & ~is_blurred[:, None])
