"""Writers to one object store whose requests can be held, failed or repeated, and a model of what they may leave.

A new kind of write joins the tests with a line in WRITES.
"""

import itertools
import json
import threading
import uuid
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from lifecycle import files_of, points, table_of

import fastidx
from fastidx.io.files import read_bytes
from fastidx.io.places import Access, Url
from fastidx.store.manifest import read_manifest

ROWS = points(64, 4)
SUCCEEDED, FAILED, UNKNOWN = "succeeded", "failed", "unknown"


class State(NamedTuple):
    """What a reader can see. The vector with id i is ROWS[i]."""

    ids: frozenset
    version: int
    built_from: int | None = None  # the rows of the file, for as long as `resume` would find nothing to do
    marked: frozenset = frozenset()  # the ids whose kept column `mark` is 1
    tags: frozenset = frozenset()  # (name, ids, marked)

    def next(self, **changes):
        if "ids" in changes or "marked" in changes:
            changes["built_from"] = None
        state = self._replace(version=self.version + 1, **changes)
        return state._replace(marked=state.marked & state.ids)

    def tagged(self, name):
        return next((tag for tag in self.tags if tag[0] == name), None)


NOTHING = State(frozenset(), 0)


class Write(NamedTuple):
    """Both take the writer's number, 0 or 1, which keeps the effects of two writers apart."""

    run: Callable  # (url, folder of source files, number)
    effect: Callable  # (state, number) -> the next state, or None if it must be refused


def source(folder, rows):
    if not (path := folder / f"{rows}.npy").exists():
        np.save(path, ROWS[:rows])
    return path


def built(state, rows):
    return State(frozenset(range(rows)), state.version + 1, rows, tags=state.tags)


def added(number):
    return np.arange(50, 55) + 5 * number


def opened(url):
    """The write starts after this."""
    (client,) = url.access.clients.values()
    url.access.clients[url.bucket] = client.real
    index = fastidx.open(url, threads=1)
    url.access.clients[url.bucket] = client
    return index


def changing(call, changes=lambda state, number: {}):
    """`changes` gives the fields of the state that change, or None if the write must be refused."""

    def effect(state, number):
        own = changes(state, number) if state.version else None
        return None if own is None else state.next(**own)

    return Write(lambda url, folder, number: call(opened(url), number), effect)


def new_rows(number, mark):
    return table_of(ROWS[added(number)], mark=[mark] * 5)


def has_marks(state):
    """The index that a scene starts with has that column, and one from a file has not."""
    return 29 not in state.ids


def replaced_by_mark(state, number):
    new = {*added(number)}
    return {"ids": state.ids - state.marked | new, "marked": frozenset(new)} if has_marks(state) else None


def restored(state, number):
    tag = state.tagged("first")
    return tag and {"ids": tag[1], "marked": tag[2]}


def contents(index):
    """(ids, marked ids)."""
    rows = index.get(np.arange(len(ROWS)), missing_ok=True).to_pydict()
    assert rows["vector"] == ROWS[rows["id"]].tolist() and len(index) == len(rows["id"])
    marks = zip(rows["id"], rows.get("mark", ()), strict=False)
    return frozenset(rows["id"]), frozenset(key for key, mark in marks if mark)


def building(rows, **options):
    return lambda url, folder, number: fastidx.build(source(folder, rows(number)), url, threads=1, **options)


WRITES = {
    "build": Write(building(lambda n: 40 + n), lambda state, n: None if state.version else built(state, 40 + n)),
    "overwrite": Write(building(lambda n: 40 + n, overwrite=True), lambda state, n: built(state, 40 + n)),
    "resume": Write(  # of what the first writer's build or overwrite leaves
        building(lambda n: 40, resume=True),
        lambda state, n: state if state.built_from == 40 else None if state.version else built(state, 40),
    ),
    "resumed overwrite": Write(
        building(lambda n: 40, resume=True, overwrite=True),
        lambda state, n: state if state.built_from == 40 else built(state, 40),
    ),
    "add": changing(
        lambda index, n: index.add(new_rows(n, 0), ids=added(n)), lambda state, n: {"ids": state.ids | {*added(n)}}
    ),
    "replace by": changing(
        lambda index, n: index.add(new_rows(n, 1), ids=added(n), replace_by="mark"), replaced_by_mark
    ),
    "delete": changing(lambda index, n: index.delete([5 + n]), lambda state, n: {"ids": state.ids - {5 + n}}),
    "delete where": changing(
        lambda index, n: index.delete(where="mark = 1"),
        lambda state, n: {"ids": state.ids - state.marked} if has_marks(state) else None,
    ),
    "update": changing(
        lambda index, n: index.update({"id": [10 + n], "mark": [1]}),
        lambda state, n: {"marked": state.marked | {10 + n}},
    ),
    "tag": changing(
        lambda index, n: index.tag(f"by-{n}"),
        lambda state, n: {"tags": state.tags | {(f"by-{n}", state.ids, state.marked)}},
    ),
    "untag": changing(
        lambda index, n: index.untag("first"),
        lambda state, n: state.tagged("first") and {"tags": state.tags - {state.tagged("first")}},
    ),
    "restore": changing(lambda index, n: index.restore("first"), restored),
    "compact": changing(lambda index, n: index.compact(graph=bool(n))),
    "tune": changing(lambda index, n: index.tune(ROWS[:4])),
}
ON_NOTHING = ["build", "resume"]
ON_AN_INDEX = [name for name in WRITES if name not in (*ON_NOTHING, "resumed overwrite")]


def start_index(url):
    """Its tag alone holds a file: the first values of `mark`."""
    index = fastidx.build(ROWS[:30], url)
    index.delete([29])
    index.update({"id": [1], "mark": [1]})
    index.tag("first")
    index.update({"id": [2], "mark": [1]})


class Client:
    """A store's client that gives each request, one at a time, to `interfere(number, send)`."""

    def __init__(self, real, interfere):
        self.real, self._interfere, self._lock, self.requests = real, interfere, threading.Lock(), []

    def __getattr__(self, name):
        def request(*arguments, **options):
            with self._lock:
                self.requests.append(name)
                return self._interfere(len(self.requests) - 1, lambda: getattr(self.real, name)(*arguments, **options))

        return request


def undisturbed(number, send):
    return send()


class Scene:
    """One index, and the writers that have been at it."""

    def __init__(self, client, bucket, folder, template=None):
        self._client, self._bucket, self._folder, self._key = client, bucket, folder, uuid.uuid4().hex
        self.start, self.writers = NOTHING, []
        if template is not None:
            self.start = template.state()
            for name in template.names():
                client.put(f"{self._key}/{name}", client.get(f"{template._key}/{name}").bytes())

    def url(self, interfere=undisturbed):
        access = Access()
        access.clients[self._bucket] = Client(self._client, interfere)
        access.proven.add(self._bucket)
        return Url(f"{self._bucket}/{self._key}", access)

    def write(self, name, number, interfere=undisturbed):
        """Returns the kinds of request that it made."""
        url, said = self.url(interfere), SUCCEEDED
        try:
            WRITES[name].run(url, self._folder, number)
        except fastidx.UnknownOutcomeError:
            said = UNKNOWN
        except fastidx.FastidxError:
            said = FAILED
        self.writers.append((name, number, said))
        return url.access.clients[self._bucket].requests

    def said(self):
        return [said for _, _, said in self.writers]

    def names(self):
        return {own["path"].split("/")[1] for own in self._client.list_with_delimiter(self._key)["objects"]}

    def state(self):
        """As a new reader finds it, having checked every byte."""
        if "manifest.json" not in self.names():
            return NOTHING
        index = fastidx.open(self.url(), threads=1)
        index.verify()
        manifest, (ids, marked) = read_manifest(index.path), contents(index)
        tags = frozenset((name, *contents(fastidx.open(index.path, tag=name))) for name, _ in manifest.tags)
        return State(ids, manifest.version, None, marked, tags)

    def check(self):
        """The index holds the writes that succeeded, and at most those of unknown outcome, in some order."""
        sure = {writer for writer in self.writers if writer[2] == SUCCEEDED}
        maybe, allowed = [writer for writer in self.writers if writer[2] != FAILED], set()
        for count in range(len(maybe) + 1):
            for order in filter(sure.issubset, itertools.permutations(maybe, count)):
                state = self.start
                for name, number, _ in order:
                    state = state and WRITES[name].effect(state, number)
                allowed.add(state and state._replace(built_from=None))
        assert self.state() in allowed, self.writers

    def leftovers(self):
        return self.names() - {"manifest.json", *files_of(json.loads(read_bytes(self.url() / "manifest.json")))}
