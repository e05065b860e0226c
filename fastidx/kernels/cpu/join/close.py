"""The pairs inside buckets whose sketches may be within a radius."""

import numpy as np

from fastidx.arrays import BLOCK_ROWS
from fastidx.kernels.cpu.join.meetings import RUN, bits_between, score_partners, stop_of_askers
from fastidx.kernels.cpu.join.records import PIECE_ROWS, Tile, load_tile
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit
from fastidx.kernels.cpu.search.score import TILE_ROWS

MOST_IN_MEETING = PIECE_ROWS**2  # pairs
_USUAL_TILE = 256  # rows of small meetings that are loaded together


@kernel
def list_close(
    records: np.ndarray, members: np.ndarray, meetings: np.ndarray, reach: float, tile: Tile, out: np.ndarray
) -> tuple[int, int]:
    """Write pairs to `out`, as places in `members`, while it has room. Returns (meetings done, pairs written).

    The meetings lie end to end. The tile's residual cosine is 1, so that only rounding can make a score too high.
    """
    found = loaded = base = 0
    for meeting in range(len(meetings)):
        if found + MOST_IN_MEETING > len(out):
            return meeting, found
        if meeting == loaded:
            base, loaded = meetings[meeting, 0], meeting + 1
            while loaded < len(meetings) and meetings[loaded, 2] - base <= _USUAL_TILE:
                loaded += 1
            load_tile(records, members[base : meetings[loaded - 1, 2]], tile)
        start, split, stop = meetings[meeting, 0] - base, meetings[meeting, 1] - base, meetings[meeting, 2] - base
        for column in range(split & -BLOCK_ROWS, stop, TILE_ROWS):
            end = min(column + TILE_ROWS, stop)
            row, askers_stop = start, stop_of_askers(start, split, end)
            while row < askers_stop:
                first = max(column, (row + 1) & -BLOCK_ROWS)
                for turn in range(score_partners(tile, row, askers_stop, first, end)):
                    limit = _limit(tile, row, reach)
                    for at in range(first, end, RUN):
                        passing = bits(load(tile.scores, turn * TILE_ROWS + at - first, RUN) <= limit)
                        passing &= bits_between(at, max(row + 1, split), end)
                        while passing:
                            out[found, 0], out[found, 1] = base + row, base + at + lowest_bit(passing)
                            found, passing = found + 1, passing & (passing - 1)
                    row += 1
    return len(meetings), found


@inline
def _limit(tile: Tile, row: int, reach: float) -> np.float32:
    """Rounding to a step s adds s² / 6 a column to a squared distance, and moves the distance by about 0.4 s."""
    step, norm, width = item(tile.sketches.scales, row), item(tile.sketches.norms, row), tile.sketches.codes.shape[1]
    step += reach / 128  # the other row may be longer
    # The last term is for the residuals, which are roots of differences of float32 sums.
    return np.float32((reach + 2 * step) ** 2 + 0.3 * width * step * step + 1e-4 * norm - norm)
