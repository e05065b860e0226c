"""How kernels divide their work. Grids and blocks have one dimension, because only the first is long enough.

No kernel uses atomics, and every sum has a fixed order, so results do not depend on scheduling or on the chunk.
"""

WARP = 32
THREADS = 128  # in every block
WARPS = THREADS // WARP
TEAM = 8  # threads that reduce one row together: each step reads one whole 32-byte sector
TEAMS = THREADS // TEAM
_ITEMS_PER_THREAD = 8


def blocks_for(items: int, per_block: int) -> int:
    return -(-items // per_block)


def item_blocks(items: int) -> int:
    """The grid of a kernel that strides over independent items."""
    return blocks_for(items, THREADS * _ITEMS_PER_THREAD)


def team_blocks(rows: int) -> int:
    """The grid of a kernel that gives each row to a team."""
    return blocks_for(rows, TEAMS)
