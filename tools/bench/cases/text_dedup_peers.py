"""From JSON Lines to JSON Lines without the near-duplicates, by rensa, FastSketchLSH and datatrove.

The first two take tokens and have no shingling, so a pool of processes parses, shingles and sketches the shards. All
three get the words that the truth uses, so that their errors are those of their sketches.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import itertools
import multiprocessing
import os
import resource
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from tools.bench.cases.text_dedup import read_into_cache, scored
from tools.bench.harness.child import Steps
from tools.bench.harness.corpus import SIMILARITY, field, shards
from tools.bench.harness.measure import peak_bytes, timed
from tools.bench.harness.run import THREADS
from tools.bench.harness.shingles import SHINGLE_WORDS, character_tables, shingle_hashes, shingle_strings, words

SLOTS, BANDS, SEED = 128, 16, 42
DATATROVE_BANDS, DATATROVE_BAND_SLOTS = 11, 10  # a threshold of 0.79 by its own formula, where its default has 0.72
_BATCH_ROWS = 16  # few, so that a batch's shingles are still in the CPU's cache when they are sketched


def _batches(shard: Path) -> Iterator[list[str]]:
    texts = field([shard], "text")
    while batch := list(itertools.islice(texts, _BATCH_ROWS)):
        yield batch


def _rensa_sketches(hashed: bool, shard: Path) -> list[Any]:
    """Its deduplicator takes no matrix of pre-hashed rows, so a hash goes in as a token of eight bytes."""
    from rensa import RMinHash

    tokens = (lambda text: shingle_hashes(text).view("V8").tolist()) if hashed else shingle_strings
    batches = (RMinHash.from_token_sets(list(map(tokens, texts)), SLOTS, SEED) for texts in _batches(shard))
    return list(itertools.chain.from_iterable(batches))


def _rensa_kept(sketches: list[Any]) -> np.ndarray:
    from rensa import RMinHashDeduplicator

    deduplicator = RMinHashDeduplicator(SIMILARITY, SLOTS, use_lsh=True, num_bands=BANDS, seed=SEED)
    return np.array(deduplicator.add_pairs((str(row), sketch) for row, sketch in enumerate(sketches)))


def _fastsketch_sketches(hashed: bool, shard: Path) -> np.ndarray:
    from FastSketchLSH import FastSimilaritySketch

    sketcher, tokens = FastSimilaritySketch(SLOTS, SEED), shingle_hashes if hashed else shingle_strings
    return np.vstack([sketcher.batch(list(map(tokens, texts)), hashed, num_threads=1) for texts in _batches(shard)])


def _fastsketch_kept(sketches: list[np.ndarray]) -> np.ndarray:
    """Its flags mark both rows of a pair, at any similarity. So a flagged row is checked against the kept ones."""
    from FastSketchLSH import LSH

    matrix, tables = np.array(sketches), LSH(SLOTS, BANDS, num_threads=THREADS)
    flagged = np.flatnonzero(tables.insert_and_query_duplicates(matrix))
    candidates, starts = tables.query(matrix[flagged], format="csr")
    kept = np.ones(len(matrix), bool)
    kept[flagged] = False
    for row, start, stop in zip(flagged, starts[:-1], starts[1:], strict=True):
        others = candidates[start:stop]
        kept[row] = not np.any((matrix[others[kept[others]]] == matrix[row]).sum(axis=1) >= SIMILARITY * SLOTS)
    return kept


def _write_kept(shard: Path, clean: Path, kept: np.ndarray) -> None:
    with shard.open("rb", buffering=2**20) as lines, (clean / shard.name).open("wb", buffering=2**20) as out:
        out.writelines(itertools.compress(lines, kept.tolist()))
        out.flush()
        os.fsync(out.fileno())  # as fastidx does


def _by_sketches(
    sketch: Callable[[bool, Path], Any], keep: Callable[[list[Any]], np.ndarray], hashed: bool, corpus: Path, work: Path
) -> None:
    (clean := work / "clean").mkdir()
    with multiprocessing.get_context("fork").Pool(THREADS) as pool:
        sketches = pool.map(functools.partial(sketch, hashed), shards(corpus), chunksize=1)
        kept = np.split(keep(list(itertools.chain(*sketches))), np.cumsum([len(part) for part in sketches[:-1]]))
        pool.starmap(_write_kept, zip(shards(corpus), itertools.repeat(clean), kept, strict=False))


def _by_datatrove(corpus: Path, work: Path) -> None:
    """Its four stages. Its slow default tokenizer and its rewriting of numbers are left out."""
    from datatrove.executor import LocalPipelineExecutor
    from datatrove.pipeline.dedup import minhash
    from datatrove.pipeline.readers import JsonlReader
    from datatrove.pipeline.writers import JsonlWriter
    from datatrove.utils.text import TextNormConfig
    from datatrove.utils.word_tokenizers import WhitespaceTokenizer

    class Words(WhitespaceTokenizer):
        def word_tokenize(self, text: str) -> list[str]:
            return b" ".join(words(text)).decode().split()

    unchanged = TextNormConfig(**{option.name: False for option in dataclasses.fields(TextNormConfig)})
    config = minhash.MinhashConfig(SHINGLE_WORDS, DATATROVE_BANDS, DATATROVE_BAND_SLOTS, norm_config=unchanged)
    signatures, buckets, removed, clean = (str(work / name) for name in ("signatures", "buckets", "removed", "clean"))
    signing = minhash.MinhashDedupSignature(signatures, config, language=Words())
    signing._hash_func = lambda shingle: xxh64_intdigest(shingle.encode())  # its own hash, but also for xxhash 4
    files = len(shards(corpus))
    stages = [
        ([JsonlReader(str(corpus)), signing], files),
        ([minhash.MinhashDedupBuckets(signatures, buckets, config=config, lines_to_buffer=1000)], config.num_buckets),
        ([minhash.MinhashDedupCluster(buckets, removed, config)], 1),
        ([JsonlReader(str(corpus)), minhash.MinhashDedupFilter(removed), JsonlWriter(clean, compression=None)], files),
    ]
    for stage, (steps, tasks) in enumerate(stages):
        logs = str(work / f"logs-{stage}")
        LocalPipelineExecutor(steps, tasks, min(THREADS, tasks), logging_dir=logs, start_method="fork").run()


_rensa = functools.partial(_by_sketches, _rensa_sketches, _rensa_kept)
_fastsketch = functools.partial(_by_sketches, _fastsketch_sketches, _fastsketch_kept)
# name: (the module that is imported before the clock starts, the pipeline)
PEERS: dict[str, tuple[str, Callable[[Path, Path], None]]] = {
    "rensa, strings": ("rensa", functools.partial(_rensa, False)),
    "rensa, hashes": ("rensa", functools.partial(_rensa, True)),
    "FastSketchLSH, strings": ("FastSketchLSH", functools.partial(_fastsketch, False)),
    "FastSketchLSH, hashes": ("FastSketchLSH", functools.partial(_fastsketch, True)),
    "datatrove": ("datatrove.pipeline.dedup.minhash", _by_datatrove),
}


def with_peer(scratch: Path, name: str, corpus: Path, truth: Path) -> Steps:
    module, pipeline = PEERS[name]
    importlib.import_module(module)
    character_tables()  # the workers are forked, and so inherit them
    read_into_cache(corpus)
    seconds, _ = timed(pipeline, corpus, scratch)
    largest_worker = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    yield {"seconds": seconds, "peak_bytes": peak_bytes() + THREADS * largest_worker}
    yield scored(corpus, scratch / "clean", truth)
