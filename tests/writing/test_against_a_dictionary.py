"""Random changes of every kind, made to an index and to a plain dictionary."""

import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from lifecycle import assert_exact, leftovers, table_of

import fastidx

NUMBERS = st.lists(st.integers(0, 40), max_size=20, unique=True)
BATCHES = NUMBERS | st.integers(0, 40).map(lambda first: list(range(first, first + 5)))
TAGS, LEAST = st.sampled_from("ab"), st.integers(0, 40)
COLUMNS = {
    "number": st.integers(0, 40) | st.just(2.5),
    "doc": st.sampled_from(["d0", "d1", None]),
    "note": st.text("xy"),
}


def contents(index):
    """id -> the row without its nulls, in the order of insertion."""
    rows = index.get(where="id is not null").to_pylist()
    return {row.pop("id"): {name: value for name, value in row.items() if value is not None} for row in rows}


class AgainstADictionary(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root, self.rows, self.tags, self.random = Path(tempfile.mkdtemp()), {}, {}, np.random.default_rng(0)
        self.folder = self.root / "index"

    def teardown(self):
        shutil.rmtree(self.root)

    def batch(self, numbers):
        """Small integers, so that distances tie and the order of insertion shows."""
        ids, vectors = list(map(self.name, numbers)), self.random.integers(-2, 3, (len(numbers), 8)).astype(np.float32)
        columns = {
            "key": pa.array(ids, pa.string() if self.name is str else pa.int64()),
            "number": pa.array(numbers, pa.int64()),
            "doc": pa.array([f"d{number // 4}" for number in numbers], pa.string()),
        }
        table = table_of(vectors, **columns)
        return table, {row.pop("key"): row for row in table.to_pylist()}

    def passing(self, least):
        return {key: row for key, row in self.rows.items() if row["number"] >= least}

    @initialize(numbers=NUMBERS, name=st.sampled_from([int, str]), tables=st.sampled_from([1, 3]))
    def build(self, numbers, name, tables):
        self.name = name
        table, self.rows = self.batch(numbers)
        family = fastidx.Family("voronoi", tables=tables, buckets=3)
        self.index = fastidx.build(table, self.folder, id_column="key", keep="*", family=family)

    @rule(numbers=BATCHES, replace=st.booleans(), by=st.sampled_from([None, "doc"]), as_index=st.booleans())
    def add(self, numbers, replace, by, as_index):
        source, rows = self.batch(numbers)
        if as_index:
            source = fastidx.build(source, self.root / "other", id_column="key", keep="*", overwrite=True)
        docs = {row["doc"] for row in rows.values()} if by else ()
        staying = {key: row for key, row in self.rows.items() if row.get("doc") not in docs}
        if not replace and rows.keys() & staying.keys():
            with pytest.raises(fastidx.InputError, match="already in the index"):
                self.index.add(source, replace_by=by)
        else:
            assert self.index.add(source, replace=replace, replace_by=by) == len(rows)
            self.rows = {key: row for key, row in staying.items() if key not in rows} | rows

    @rule(numbers=NUMBERS)
    def delete(self, numbers):
        ids = list(map(self.name, numbers))
        assert self.index.delete(ids, missing_ok=True) == sum(self.rows.pop(key, None) is not None for key in ids)

    @rule(least=st.integers(20, 40))
    def delete_by_filter(self, least):
        gone = self.passing(least)
        assert self.index.delete(where=f"number >= {least}") == len(gone)
        self.rows = {key: row for key, row in self.rows.items() if key not in gone}

    @rule(numbers=BATCHES, names=st.sets(st.sampled_from(list(COLUMNS)), min_size=1), data=st.data())
    def update(self, numbers, names, data):
        given = {self.name(n): {name: data.draw(COLUMNS[name]) for name in sorted(names)} for n in numbers}
        count = self.index.update([{"key": key} | row for key, row in given.items()], missing_ok=True)
        assert count == len(given.keys() & self.rows.keys())
        changed = {key: row | given.get(key, {}) for key, row in self.rows.items()}
        self.rows = {key: {name: own for name, own in row.items() if own is not None} for key, row in changed.items()}

    @rule(name=TAGS)
    def tag_or_untag(self, name):
        if self.tags.pop(name, None) is None:
            self.index.tag(name)
            self.tags[name] = dict(self.rows)
        else:
            self.index.untag(name)

    @rule(name=TAGS)
    def restore(self, name):
        if name in self.tags:
            self.index.restore(name)
            self.rows = dict(self.tags[name])
        else:
            with pytest.raises(fastidx.InputError, match="has no tag"):
                self.index.restore(name)

    @rule(from_itself=st.booleans())
    def compact(self, from_itself):
        if from_itself:
            self.index = fastidx.build(self.folder, self.folder, overwrite=True)
        else:
            self.index.compact()
        assert self.index.info()["deleted"] == 0

    @rule(pickles=st.booleans())
    def reopen(self, pickles):
        self.index = pickle.loads(pickle.dumps(self.index)) if pickles else fastidx.open(self.folder)
        self.index.verify()

    @rule(k=st.integers(1, 50), least=LEAST, effort=st.sampled_from([{}, {"probes": 9, "rerank": 50}]))
    def search(self, k, least, effort):
        rows, queries = self.passing(least), self.random.integers(-2, 3, (7, 8)).astype(np.float32)
        hits = self.index.search(queries, k, where=f"number >= {least}" if least else None, **effort)
        assert_exact(hits, np.reshape([row["vector"] for row in rows.values()], (-1, 8)), queries, list(rows))

    @invariant()
    def holds_the_same_rows(self):
        assert list(contents(self.index).items()) == list(self.rows.items())
        stored = self.index.get(list(map(self.name, range(45))), missing_ok=True).to_pylist()
        assert {row["id"]: row["vector"] for row in stored} == {key: row["vector"] for key, row in self.rows.items()}
        assert self.index.count("number >= 20") == len(self.passing(20))
        assert len(self.index) == len(self.rows) and not leftovers(self.folder)

    @invariant()
    def tags_hold_their_rows(self):
        assert {name: contents(fastidx.open(self.folder, tag=name)) for name in self.index.info()["tags"]} == self.tags


TestAgainstADictionary = AgainstADictionary.TestCase
TestAgainstADictionary.settings = settings(
    max_examples=15, stateful_step_count=20, deadline=None, derandomize=True, database=None
)
