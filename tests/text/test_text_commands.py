"""Texts on the command line, and on a cluster."""

import csv
import json
import subprocess
import sys

import naive_text
import numpy as np
import pyarrow.parquet as pq
import pytest

import fastidx

pytestmark = pytest.mark.slow


def run(*arguments, piped=None):
    command = [sys.executable, "-m", "fastidx", *map(str, arguments)]
    done = subprocess.run(command, input=piped, capture_output=True, text=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done


def ids(done):
    return [row["id"] for row in csv.DictReader(done.stdout.splitlines())]


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("raw")
    texts = naive_text.documents(random, 3000, 200)
    texts += [naive_text.edited(random, text, 1) for text in texts[:600]]
    for part in range(3):
        rows = [{"id": f"d{n}", "body": texts[n]} for n in range(part, len(texts), 3)]
        (folder / f"{part}.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    return folder


def test_build_add_and_search(tmp_path):
    index = tmp_path / "index"
    (tmp_path / "names.txt").write_text("Acme, Trading\nZürich Re\n", encoding="utf-8")
    (tmp_path / "more.csv").write_text("name\nNorthern Mills\n")
    assert "2 texts under letters" in run("build", tmp_path / "names.txt", "-o", index, "--encoder", "letters").stderr
    run("add", index, tmp_path / "more.csv", "--text", "name")
    assert ids(run("search", index, "--query", "zurich", "--query", "nothern mils", "-k", 1)) == ["1", "2"]
    for piped in "acme, inc\nmills\n", "n,text\n1,acme\n2,mills\n", '{"text": "acme"}\n{"text": "mills"}':
        assert ids(run("search", index, "-", "-k", 1, piped=piped)) == ["0", "2"]


def test_the_preview_shows_where_texts_differ_and_suggests_a_radius_that_drops_them(raw, tmp_path):
    preview = run("dedup", raw, "--text", "body")
    assert "--radius 0.2 drops about 16.7%" in preview.stdout and " x" in preview.stdout.split("--radius 0.1")[1]
    radius = preview.stderr.split("suggested radius is ")[1].split(",")[0]
    counts = run("dedup", raw, "--text", "body", "--radius", radius, "-o", f"{tmp_path}/clean/", "--json").stdout
    assert json.loads(counts) == {"rows": 3600, "kept": 3000, "dropped": 600}


def test_a_cluster_gives_the_same_answers(raw, tmp_path):
    from distributed import Client, LocalCluster

    def answers(folder, **options):
        folder.mkdir()
        reading = {"text": "body", "id_column": "id", **options}
        fastidx.deduplicate(raw, folder / "clean", radius=0.2, report=folder / "report.parquet", **reading)
        words = fastidx.build(raw, folder / "words", **reading)
        sets = fastidx.build(raw, folder / "sets", encoder="shingles", **reading)
        model = fastidx.build(
            raw, folder / "model", model=lambda texts: [[len(t), t.count("1")] for t in texts], **reading
        )
        return [
            pq.read_table(folder / "report.parquet"),
            words.search(raw / "0.jsonl", 2, **options).to_arrow(),
            sets.pairs(0.2, **options).sort_by("left"),
            model.get([f"d{n}" for n in range(3600)]),
        ]

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        shared = answers(tmp_path / "shared", client=client)
    assert shared == answers(tmp_path / "alone") and len(shared[0]) == 600


@pytest.mark.parametrize("piped", ["[solved] red wine\n", "{red} wine\n", '{"text": "red wine"}\n'])
def test_a_piped_text_may_begin_with_a_bracket(piped, tmp_path):
    fastidx.build(fastidx.Texts(["text", "red wine"]), tmp_path / "index", ids=["other", "wine"])
    assert ids(run("search", tmp_path / "index", "-", "-k", 2, piped=piped)) == ["wine"]
