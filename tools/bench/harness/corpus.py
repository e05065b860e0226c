"""A corpus of JSON Lines shards, its true duplicates, and how a deduplication is scored against them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from tools.bench.harness.shingles import shingle_hashes

SIMILARITY, RADIUS = 0.8, 0.2
TRUTH_FILE = "duplicates.npz"


def shards(folder: Path) -> list[Path]:
    return sorted(folder.rglob("*.jsonl"))


def field(files: Iterable[Path], name: str) -> Iterator[str]:
    for file in files:
        with file.open("rb") as lines:
            yield from (orjson.loads(line)[name] for line in lines)


class Duplicates(NamedTuple):
    """Rows with the same set of shingles are copies, and the first of them is their original."""

    originals: np.ndarray  # (rows,): the original of each row
    pairs: np.ndarray  # (pairs, 2): the originals that are similar, the earlier first

    @classmethod
    def among(cls, texts: Iterable[str]) -> Duplicates:
        from tools.bench.harness.similar_sets import similar_pairs  # here, to keep Numba out of the peers' processes

        first_rows: dict[bytes, int] = {}
        sets = (np.unique(shingle_hashes(text)).tobytes() for text in texts)
        originals = np.array([first_rows.setdefault(items, row) for row, items in enumerate(sets)])
        pairs = similar_pairs([np.frombuffer(items, np.uint64) for items in first_rows])
        return cls(originals, np.array(list(first_rows.values()))[pairs])

    @classmethod
    def load(cls, folder: Path) -> Duplicates:
        with np.load(folder / TRUTH_FILE) as saved:
            return cls(**saved)

    def score_kept(self, kept: np.ndarray) -> dict[str, int]:
        """`kept` is a mask of the rows. A shorter one scores a run on the first rows alone."""
        rows, none = np.arange(len(kept)), len(self.originals)
        first_copy = np.full(none, none)
        np.minimum.at(first_copy, self.originals[rows[kept]], rows[kept])
        first_similar = first_copy.copy()
        for one, other in self.pairs.T, self.pairs.T[::-1]:
            np.minimum.at(first_similar, one, first_copy[other])
        first_kept = first_similar[self.originals[rows]]
        return {
            "dropped": int(np.sum(~kept)),
            "wrongly": int(np.sum(~kept & (first_kept == none))),
            "left": int(np.sum(kept & (first_kept < rows))),
        }

    def score_pairs(self, found: np.ndarray) -> dict[str, int]:
        """`found` is (pairs, 2). Pairs of copies are easy to find, so they are counted apart from the near pairs."""
        rows, copies = len(self.originals), np.bincount(self.originals)
        earlier, later = np.sort(self.originals[np.unique(np.sort(found), axis=0)]).T
        near = np.isin(earlier * rows + later, self.pairs[:, 0] * rows + self.pairs[:, 1])
        copied = int(np.sum(earlier == later) - len(np.unique(found[found[:, 0] == found[:, 1]])))
        return {
            "copy_pairs": int(np.sum(copies * (copies - 1) // 2)),
            "near_pairs": int(copies[self.pairs].prod(axis=1).sum()),
            "copy_pairs_found": copied,
            "near_pairs_found": int(near.sum()),
            "false": len(near) - copied - int(near.sum()),
        }
