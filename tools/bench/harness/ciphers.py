"""Makes a corpus larger by copies with their letters permuted, which are unlike each other but alike in structure."""

from __future__ import annotations

import itertools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import orjson

# First and last of: Latin, digits, Greek (less the sigmas), Cyrillic, Arabic, Hiragana, Katakana, Han and Hangul.
ALPHABETS = ("az", "09", "αρ", "ая", "بغ", "ぁゖ", "ァヺ", "一龥", "가힣")


def cipher(seed: int) -> np.ndarray:
    """The new code point of each. A letter stays in its alphabet, and its capital moves with it."""
    random, table = np.random.default_rng(seed), np.arange(0x110000, dtype=np.uint32)
    for first, last in ALPHABETS:
        order = random.permutation(ord(last) - ord(first) + 1)
        for start in ord(first), ord(first.upper()):
            table[start : start + len(order)] = start + order
    return table


def enciphered(text: str, table: np.ndarray) -> str:
    return table.take(np.frombuffer(text.encode("utf-32-le"), np.uint32)).tobytes().decode("utf-32-le")


def _write_copy(folder: Path, copy: int, shard: Path) -> None:
    table = cipher(copy)
    with shard.open("rb") as lines, (folder / f"copy-{copy}-{shard.name}").open("wb") as out:
        for row in map(orjson.loads, lines):
            text = enciphered(row["text"], table) if copy else row["text"]
            out.write(orjson.dumps({"id": f"{copy}/{row['id']}", "text": text}, option=orjson.OPT_APPEND_NEWLINE))


def write_copies(shards: list[Path], folder: Path, copies: int, workers: int) -> None:
    """The first copy has the texts as they are. An id starts with the number of its copy and a slash."""
    folder.mkdir()
    with ProcessPoolExecutor(workers) as pool:
        for task in [pool.submit(_write_copy, folder, *which) for which in itertools.product(range(copies), shards)]:
            task.result()
