"""The command line: in forked children with real pipes and terminals, and once from a cold start."""

import csv
import io
import json
import logging
import os
import pty
import sys
import tempfile
import termios
from types import SimpleNamespace

import matplotlib.image
import naive_groups
import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lifecycle import Fork, brute_force, points, python, table_of

import fastidx
from fastidx import cli

ROWS, QUERIES = np.vstack([points(299), points(1)]), points(6, seed=1)  # the last row repeats the first


def start(arguments, stdin, stdout, stderr):
    def work():
        for number, (name, descriptor) in enumerate({"stdin": stdin, "stdout": stdout, "stderr": stderr}.items()):
            os.dup2(descriptor, number)
            setattr(sys, name, os.fdopen(number, "w" if number else "r", encoding="utf-8"))
        logging.root.handlers.clear()  # pytest's
        sys.argv = ["fastidx", *arguments]
        with pytest.raises(SystemExit) as ended:
            cli.main()
        sys.stdout.flush()
        return ended.value.code

    return Fork(work)


def run(line, *more, given=b"", status=0):
    with tempfile.TemporaryFile() as stdin, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        os.pwrite(stdin.fileno(), given, 0)
        child = start([*line.split(), *more], stdin.fileno(), out.fileno(), err.fileno())
        try:
            ended = child.result()
        finally:
            printed, said = (os.pread(file.fileno(), 1 << 24, 0).decode() for file in (out, err))
            print(said)
    assert ended == status
    said = [line for line in said.splitlines() if "compiling" not in line]
    return SimpleNamespace(out=printed, said=said, rows=list(csv.DictReader(printed.splitlines())))


def on_terminal(line):
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 100))
    assert start(line.split(), device, device, device).result() == 0  # all that it shows fits the terminal's buffer
    os.write(device, b"\0")
    shown = b""
    while not shown.endswith(b"\0"):
        shown += os.read(screen, 1 << 16)
    os.close(device)
    os.close(screen)
    return shown[:-1].decode()


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pq.write_table(table_of(ROWS, doc=[f"d{n}" for n in range(300)], year=np.arange(300)), "rows.parquet")
    np.save("queries.npy", QUERIES)
    fastidx.build("rows.parquet", "index", id_column="doc", keep="year").search(QUERIES)


def test_from_a_cold_start():
    done = python("-m", "fastidx", "search", "index", "queries.npy", "-k", "1")
    assert done.returncode == 0 and done.stdout.startswith("query,rank,id,distance,year\n0,0,")
    imports = python("-X", "importtime", "-m", "fastidx", "--help")
    assert "knn-graph" in imports.stdout and "numpy" not in imports.stderr


def test_build_and_info():
    done = run(
        "build rows.parquet -o new --id-column doc --keep year --metric cosine --family cs-srp --tables 2 --json"
    )
    info, (message,) = json.loads(done.out), done.said
    assert (info["rows"], info["metric"], info["tables"], info["keep"]) == (300, "cosine", 2, ["year"])
    assert "column 'vector'" in message and "column 'doc'" in message
    assert json.loads(run("info new --json").out) == info
    assert ["family", "cs-srp"] in [line.split() for line in run("info new").out.splitlines()]


def test_metadata_names_the_rows_of_an_array():
    pq.write_table(table_of(QUERIES, doc=list("abcdef")), "names.parquet")
    run("build queries.npy -o named --metadata names.parquet --id-column doc")
    assert [row["id"] for row in run("search named queries.npy -k 1").rows] == list("abcdef")


def test_search_gives_csv_in_a_pipe_and_any_format_in_a_file():
    order, distances = brute_force(ROWS[100:], QUERIES, 3)
    done = run("search index queries.npy -k 3 --where", "year >= 100")
    assert [row["id"] for row in done.rows] == [f"d{100 + number}" for number in order.ravel()] and not done.said
    np.testing.assert_allclose([float(row["distance"]) for row in done.rows], distances.ravel(), rtol=1e-5)
    assert run("search index queries.npy -k 3 --exact -o hits.parquet").out == ""
    assert pq.read_metadata("hits.parquet").num_rows == 18


def test_a_terminal_gets_a_progress_bar_and_an_aligned_table():
    shown = on_terminal("build rows.parquet -o new")
    assert "reading: 100%" in shown and "hashing: 100%" in shown and "rows/s" in shown
    assert "rows/s" not in on_terminal("build rows.parquet -o quiet --no-progress")
    shown = on_terminal("search index queries.npy -k 2")
    header, *lines = shown.splitlines()[-13:]
    assert "searching: 100%" in shown
    assert header.split() == ["query", "rank", "id", "distance", "year"] and set(map(len, lines)) == {len(header)}


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    with tempfile.TemporaryFile() as err:
        assert start(["search", "index", "queries.npy"], 0, writer, err.fileno()).result() == 1
        assert os.fstat(err.fileno()).st_size == 0
    os.close(writer)


def test_changes_by_filter_and_by_table_print_their_counts():
    def counts(line, *more):
        return json.loads(run(line, *more, "--json").out)

    with open("years.csv", "w") as file:
        file.write("doc,year,lang\nd1,5,de\nd2,5,en\n")
    pq.write_table(table_of(QUERIES[:1], doc=["new"], year=[5]), "more.parquet")
    assert counts("tag index before") == {"rows": 300, "version": 2}
    assert counts("update index years.csv") == {"updated": 2, "rows": 300, "version": 3}
    assert run("get index --where year=5 --columns lang").rows == [
        {"id": name, "lang": lang} for name, lang in (("d1", "de"), ("d2", "en"), ("d5", ""))
    ]
    assert counts("add index more.parquet --replace-by year") == {"added": 1, "deleted": 3, "rows": 298, "version": 4}
    assert counts("delete index --where year>=100 --where year<200") == {"deleted": 100, "rows": 198, "version": 5}
    assert [counts(line)["version"] for line in ("compact index", "tune index queries.npy")] == [6, 7]
    assert (run("count index --where year>=100").out, run("count index --tag before").out) == ("100\n", "300\n")
    assert counts("export index old --tag before") == {"rows": 300, "version": 1, "path": "old"}
    assert [row["id"] for row in run("search index queries.npy -k 1 --where year=150 --tag before").rows] == [
        "d150"
    ] * 6
    assert "before: version 1, rows 300, bytes" in run("info index").out
    assert "--tag" in run("delete index d7 --tag before", status=2).said[0]
    assert [counts(f"{command} index before")["rows"] for command in ("restore", "untag")] == [300, 300]
    assert "has no tag 'before'" in run("count index --tag before", status=1).said[0]
    assert counts("build index -o copy")["keep"] == ["year"]


def test_add_delete_get_compact_and_verify():
    pq.write_table(table_of(QUERIES[:2], doc=["d5", "new"], year=[1, 2]), "more.parquet")
    assert run("add index more.parquet --replace").said == ["fastidx: added 2 rows; index now has 301"]
    assert "deleted 3 rows" in run("delete index d1 --ids-from - --missing-ok", given=b"d2\r\nd3\n\nnone\n").said[0]
    assert "298 rows" in run("compact index").said[0]
    assert [json.loads(row["vector"]) for row in run("get index d5 new").rows] == QUERIES[:2].tolist()
    assert run("verify index").said == ["fastidx: index is whole"]
    name = next(name for name in os.listdir("index") if "sketches" in name)
    os.truncate(f"index/{name}", 9)
    assert name in run("verify index", status=1).said[0]


def test_negative_ids_are_not_options():
    fastidx.build(QUERIES[:3], "signed", ids=[-1, -20, 3])
    assert [row["id"] for row in run("get signed -20 3").rows] == ["-20", "3"]
    assert "now has 1" in run("delete signed -1 -20").said[0]
    assert "'x' is not" in run("delete signed x", status=1).said[0]


def test_a_mistyped_option_is_no_id():
    fastidx.build(QUERIES[:3], "named", ids=["a", "--b", "c"])
    assert "--dry-run" in run("delete named a --missing-ok --dry-run", status=2).said[0]
    assert "now has 2" in run("delete named -- --b").said[0]


def test_joins_and_export():
    assert len(run("knn-graph index -k 2").rows) == 600
    assert run("pairs index --radius 0").rows == [{"left": "d0", "right": "d299", "distance": "0"}]
    assert run("duplicates index --radius 0").rows == [{"id": "d0", "group": "d0"}, {"id": "d299", "group": "d0"}]
    assert len(run("range-search index rows.parquet --radius 0").rows) == 302
    run("export index tables --vectors")
    assert pq.read_schema("tables/rows.parquet").names == ["id", "year", "vector"]


def test_joins_say_how_they_were_made_and_take_keys():
    assert run("pairs index --radius 0 --different year -o p.csv").said[0].startswith("fastidx: wrote p.csv; ")
    assert run("pairs index --radius 0 --same year").rows == []
    assert len(run("duplicates index --radius 0 --linkage representative --where year<299").rows) == 0
    assert run("search index rows.parquet -k 1 --different year --query-id doc").rows[0]["query"] == "d0"


def test_dedup_and_its_preview():
    texts = [f"\x1b[31mline\n{number % 299}" for number in range(300)]
    pq.write_table(table_of(ROWS, text=texts), "texts.parquet")
    shown = run("dedup texts.parquet --plot nearest.png -o unused.parquet")
    lines = shown.out.splitlines()
    assert lines[0] == "--radius 0 drops about 0.3% of the rows (1)" and "row 299: \\x1b[31mline 0" in shown.out
    assert sum(line.startswith("--radius") for line in lines) > 4 and "no rows were written" in shown.said[-1]
    assert matplotlib.image.imread("nearest.png").std() > 0.05 and not os.path.exists("unused.parquet")
    assert "id d0" in run("dedup texts.parquet --against index --metric l2").out
    assert "line" in run("dedup texts.parquet --against queries.npy").out
    assert "kept 299 rows and dropped 1" in run("dedup texts.parquet --radius 0 -o out.parquet").said[-1]
    assert "name a file" in run("dedup texts.parquet --radius 0", status=2).said[0]


def test_tune_evaluate_and_plot():
    assert run("tune index queries.npy").said == ["fastidx: tuned index"]
    assert {row["recall"] for row in run("evaluate index queries.npy --plot report.png").rows} == {"1"}
    picture = matplotlib.image.imread("report.png")
    assert picture.shape[:2] == (480, 1200) and picture.std() > 0.05


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("build nan.npy -o new", "nan.npy, row 1"),
        ("build absent.npy -o new", "absent.npy"),
        ("build queries.npy narrow.npy -o new", "dimension"),
        ("build rows.parquet -o index", "--overwrite"),
        ("build rows.parquet -o . --overwrite", "not an index"),
        ("build rows.parquet -o queries.npy/new", "queries.npy"),
        ("build rows.parquet", "--out"),
        ("build rows.parquet -o new --metric manhattan", "--metric"),
        ("build rows.parquet -o new --family nonesuch", "nonesuch"),
        ("build rows.parquet -o new --family cs-srp --width 3", "width"),
        ("build rows.parquet -o new --memory lots", "memory"),
        ("build rows.parquet -o new --threads 0", "threads"),
        ("build rows.parquet -o new --seed -1", "seed"),
        ("build rows.parquet -o new --keep colour", "colour"),
        ("search absent queries.npy", "does not exist"),
        ("search queries.npy index", "not a fastidx index"),
        ("search index narrow.npy -o hits.csv", "dimension 7"),
        ("search index nan.npy -o hits.csv", "row 1"),
        ("search index queries.npy -k 0", "k must"),
        ("search index queries.npy --recall 95", "recall"),
        ("search index queries.npy --recall nan", "recall"),
        ("search index queries.npy --exact --probes 3", "probes"),
        ("search index queries.npy --where year", "comparison"),
        ("search index queries.npy -o hits.xlsx", ".parquet"),
        ("search index queries.npy -o absent/hits.csv", "does not exist"),
        ("search index rows.parquet -o rows.parquet", "also the input"),
        ("evaluate index rows.parquet -o rows.parquet", "also the input"),
        ("evaluate index *.parquet -o rows.parquet", "also the input"),
        ("pairs index --radius 1 --exact --recall 7", "recall"),
        ("evaluate index queries.npy --plot report.bmp", ".png"),
        ("add index rows.parquet", "--replace"),
        ("add index queries.npy", "'doc'"),
        ("delete index", "--ids-from"),
        ("delete index nobody", "--missing-ok"),
        ("delete index --ids-from queries.npy", "UTF-8"),
        ("pairs index --radius -1", "radius"),
        ("export index", "folder"),
        ("export index index", "already exists"),
        ("serach index", "serach"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(tmp_path, line, message):
    np.save("nan.npy", np.array([[0] * 8, [np.nan] * 8], np.float32))
    np.save("narrow.npy", QUERIES[:, :7])

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before, usage = files(), any(word in message for word in ("--out", "--metric", "--ids-from", "folder", "serach"))
    done = run(line, status=2 if usage else 1)
    (said,) = done.said
    assert said.startswith("fastidx: error: ") and message in said and done.out == ""
    assert files() == before


def test_the_closing_line_gives_the_measured_recall_of_a_large_batch(tmp_path):
    index, queries = fastidx.build(points(6000), tmp_path / "large"), points(600, seed=1)
    np.save(tmp_path / "many.npy", queries)
    np.save(tmp_path / "few.npy", queries[:20])
    remark = f"recall {index.search(queries).stats['measured_recall']:.3f}, measured on a sample"
    assert remark in run(f"search {index.path} {tmp_path}/many.npy").said[-1]
    closing = run(f"search {index.path} {tmp_path}/many.npy -o {tmp_path}/hits.csv").said[-1]
    assert "wrote" in closing and remark in closing
    assert "recall" not in "".join(run(f"search {index.path} {tmp_path}/few.npy").said)


def test_repeated_conditions_all_hold():
    done = run("search index queries.npy -k 300 --where", "year < 3 or year > 297", "--where", "doc != d1")
    assert {row["id"] for row in done.rows} == {"d0", "d2", "d298", "d299"} and not done.said
    pq.write_table(table_of(np.ones((5, 8), np.float32), a=[1, 1, 2, 2, 2], b=[1, 2, 1, 2, 2]), "twins.parquet")
    run("build twins.parquet -o twins --keep a,b")
    for command, option, count in (
        ("search twins twins.parquet", "same", 7),
        ("search twins twins.parquet", "different", 6),
        ("range-search twins twins.parquet --radius 1", "different", 6),
        ("knn-graph twins", "same", 2),
        ("pairs twins --radius 1", "different", 3),
        ("duplicates twins --radius 1", "same", 2),
    ):
        assert len(run(f"{command} --{option} a --{option} b").rows) == count, command
    assert (
        "dropped 1;" in run("dedup twins.parquet --radius 0.1 --same a --same b --prefer -a -o kept.parquet").said[-1]
    )
    assert "drops about 20.0%" in run("dedup twins.parquet --same a --same b").out


def test_an_option_that_does_not_count_is_named():
    done = run("search index queries.npy -k 5 --k 1 --progress --no-progress")
    assert len(done.rows) == 6 and done.said == [
        "fastidx: --k is given 2 times: the last one counts",
        "fastidx: --progress or --no-progress is given 2 times: the last one counts",
    ]
    assert "--out is given 2 times" in run("get index d1 -o a.csv -o b.csv").said[0] and not os.path.exists("a.csv")
    (said,) = run("verify index --storage-options key=one --storage-options key=other").said[:-1]
    assert "sets key 2 times" in said and "other" not in said
    assert "no use of --out and --report" in run("dedup rows.parquet -o a.parquet --report a.csv").said[0]


def test_csv_says_when_it_has_altered_a_value():
    fastidx.build(table_of(ROWS[:3], doc=["-1", "b", "c"], note=["=1", "@a", "c"]), "odd", id_column="doc", keep="note")
    for more in "", "-o hits.csv":
        said = run(f"search odd queries.npy -k 3 {more}").said[0]
        assert "apostrophe before 18 values in column 'id', column 'note'" in said and ".parquet or .jsonl" in said
    assert not run("get odd c").said and len(run("search odd queries.npy -o hits.jsonl").said) == 1


def piped(kind):
    """The queries as bytes. The i-th has seen its i nearest rows."""
    seen = [[f"d{row}" for row in own[:count]] for count, own in enumerate(brute_force(ROWS, QUERIES, 6)[0])]
    table, file = table_of(QUERIES, seen=seen), io.BytesIO()
    if kind == "jsonl":
        return "".join(json.dumps(row) + "\n" for row in table.to_pylist()).encode()
    if kind == "csv":
        cells = ([json.dumps(value) for value in row.values()] for row in table.to_pylist())
        csv.writer(text := io.StringIO()).writerows([table.column_names, *cells])
        return text.getvalue().encode()
    if kind == "npy":
        np.save(file, QUERIES)
        pq.write_table(table.select(["seen"]), "seen.parquet")
    elif kind == "parquet":
        pq.write_table(table, file)
    else:
        with (pa.ipc.new_stream if kind == "stream" else pa.ipc.new_file)(file, table.schema) as writer:
            writer.write_table(table, 4)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["jsonl", "csv", "npy", "parquet", "stream", "arrow"])
def test_queries_from_a_pipe(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (reading, writing), (order, distances) = os.pipe(), brute_force(ROWS, QUERIES, 300)
    os.write(writing, piped(kind))  # it fits the pipe's buffer
    os.close(writing)
    line = "search index - -k 2 --exclude seen -o hits.parquet" + " --metadata seen.parquet" * (kind == "npy")
    assert start(line.split(), reading, sys.__stderr__.fileno(), sys.__stderr__.fileno()).result() == 0
    os.close(reading)
    expected = [f"d{row}" for count, own in enumerate(order) for row in own[count : count + 2]]
    assert pq.read_table("hits.parquet")["id"].to_pylist() == expected
    radius = distances[0, 4:6].mean()
    assert len(run(f"range-search index - --radius {radius}", given=piped(kind)).rows) == (distances <= radius).sum()
    assert not list(tmp_path.glob("fastidx-*"))


def test_mistakes_in_a_pipe():
    assert run("search index -").out == "query,rank,id,distance,year\n"
    (said,) = run("search index -", given=piped("jsonl") + b'{"vector": [1]}\n', status=1).said
    assert "standard input, line 7" in said
    assert "standard input cannot be read" in run("search index -", given=piped("parquet")[:-9], status=1).said[0]
    assert "give - once" in run("search index - -", status=2).said[0]


def test_grouped_hits():
    fastidx.build(table_of(ROWS, doc=np.arange(300) // 10), "chunks", keep="doc")
    table = naive.distances(QUERIES, ROWS)
    radius = np.quantile(table, 0.02)
    rows = run(f"search chunks queries.npy -k 4 --group-by doc --per-group 2 --max-distance {radius}").rows
    truth = naive_groups.best_groups(np.where(table <= radius, table, np.inf), np.arange(300) // 10, 4, 2)
    expected = [[query, rank, truth[query, rank]] for query, rank in np.argwhere(truth >= 0)]
    assert [[int(row[name]) for name in ("query", "rank", "id")] for row in rows] == expected
