"""Makes the demo's data: the first Fashion-MNIST test images, as many hundreds as fit in 3 MB of Parquet.

python -m tools.make_sample WORKLOADS_DIR
"""

from __future__ import annotations

import argparse
import bisect
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tools.workloads import fashion_file

SAMPLE = Path(__file__).parent.parent / "data" / "fashion-sample.parquet"
MOST_BYTES = 3_000_000
LABELS = ("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot")


def as_parquet(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", compression_level=19)
    return sink.getvalue()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", type=Path, help="the Debian package is kept in its folder `packages`")
    cache = parser.parse_args().workloads.resolve() / "packages"
    images, labels = fashion_file("t10k-images-idx3", cache), fashion_file("t10k-labels-idx1", cache)
    pixels = pa.FixedSizeListArray.from_arrays(images.ravel(), images.shape[1])
    table = pa.table({"id": np.arange(len(images)), "label": pa.array(LABELS).take(labels.ravel()), "pixels": pixels})
    counts = range(100, len(table) + 1, 100)
    count = counts[bisect.bisect(counts, MOST_BYTES, key=lambda rows: as_parquet(table[:rows]).size) - 1]
    SAMPLE.write_bytes(as_parquet(table[:count]))
    print(f"{SAMPLE.name}: {count:,} rows, {SAMPLE.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
