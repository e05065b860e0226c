"""Entries of CP and tensor-train maps, a mode at a time: columns that share their first indices share that work."""

import numpy as np

from fastidx.kernels.cuda.runtime import DeviceArray, cuda


@cuda.jit
def extend_prefixes(
    before: DeviceArray, core: DeviceArray, diagonal: bool, first: int, count: int, after: DeviceArray
) -> None:
    """Multiply products of the earlier cores by one more, which is (length, left rank, right rank, outputs).

    A prefix is the flat index over the modes so far. `after` (at least count, at least right rank, outputs) gets those
    from `first` on, and `before` holds their parents. A diagonal core keeps only the entries with left == right.
    """
    length, left, right, outputs = core.shape
    for item in range(cuda.grid(1), count * right * outputs, cuda.gridsize(1)):
        rest, output = divmod(item, outputs)
        prefix, rank = divmod(rest, right)
        parent, index = divmod(first % length + prefix, length)
        total = np.float32(0)
        for link in range(left):
            total += before[parent, rank if diagonal else link, output] * core[index, link, rank, output]
        after[prefix, rank, output] = total
