"""Tables with a log. Their live rows are 0 and 1 under `p=de`, and 2 and 3 beside it. Other files hold 4 and above."""

import json
from urllib.parse import quote

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq


def rows_of(numbers, **columns):
    return pa.table({"n": list(numbers), "vector": [[float(n), 1.0] for n in numbers], **columns})


def delta_table(folder):
    deltalake.write_deltalake(folder, rows_of([4, 5, 6], p=["de", "e n", "gone"]), partition_by="p")
    deltalake.write_deltalake(folder, rows_of(range(4), p=["de", "de", "e n", "e n"]), mode="overwrite")


def spark_output(folder):
    """As the file sink of Structured Streaming lays it out, with the files of tasks that failed."""
    (folder / "_spark_metadata").mkdir(parents=True)
    for batch, (value, numbers) in enumerate([("de", [0, 1]), ("e n", [2, 3]), ("de", [4]), ("gone", [5])]):
        file = folder / f"p={value}" / f"part-00000-{batch:08x}.c000.snappy.parquet"
        file.parent.mkdir(exist_ok=True)
        pq.write_table(rows_of(numbers), file)
        entry = {"path": f"file://{quote(str(file.absolute()), '/=')}", "isDir": False, "action": "add"}
        if batch < 2:
            (folder / "_spark_metadata" / str(batch)).write_text(f"v1\n{json.dumps(entry)}")
