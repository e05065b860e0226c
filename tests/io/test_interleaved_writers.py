"""One write runs whole at each request of another, and each request goes wrong in every way. No commit is harmed."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from interleaving import FAILED, ON_AN_INDEX, ON_NOTHING, SUCCEEDED, UNKNOWN, WRITES, Scene, start_index
from obstore.store import MemoryStore

import fastidx
from fastidx.io.clients import client_of
from fastidx.io.places import Access, located

PAIRS = [
    *itertools.product(ON_NOTHING, ON_NOTHING),
    *itertools.product(ON_AN_INDEX, [*ON_AN_INDEX, "resumed overwrite"]),
]
PAIRS += [("build", "overwrite"), ("resume", "overwrite"), ("add", "build"), ("add", "resume")]
# These commit as the others do, so by default each meets only the writes that take away what it needs, or the reverse.
RIVALS = {
    "replace by": ["update", "compact"],
    "delete where": ["update", "overwrite"],
    "update": ["update", "compact", "restore"],
    "tag": ["tag", "compact", "overwrite", "resumed overwrite"],
    "untag": ["restore", "overwrite"],
    "restore": ["add", "compact", "overwrite"],
}


def pytest_generate_tests(metafunc):
    def meet(one, other):
        return not {one, other} & RIVALS.keys() or other in RIVALS.get(one, ()) or one in RIVALS.get(other, ())

    if "second" in metafunc.fixturenames:
        every = metafunc.config.getoption("every_pair")
        metafunc.parametrize(("first", "second"), [pair for pair in PAIRS if every or meet(*pair)])


@pytest.fixture
def scenes(request, tmp_path, monkeypatch):
    """Makes a scene in which a write can start. Replaced files go at once, which leaves the least room for error."""
    monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "0")
    place = MemoryStore(), "s3://in-memory"
    if request.config.getoption("seaweedfs"):  # reached directly, since the server in front of it is slow
        bucket, store = request.getfixturevalue("bucket"), request.getfixturevalue("store")
        options = store.options | {"endpoint": f"http://127.0.0.1:{store.upstream}"}
        place = client_of(located(bucket, Access(options))), bucket
    template = Scene(*place, tmp_path)
    start_index(template.url())
    return lambda name: Scene(*place, tmp_path, None if name in ON_NOTHING else template)


def at_each_request(play):
    """`play(n)` returns the requests of the writer that it disturbs."""
    for step in itertools.count():
        if len(play(step)) <= step:
            assert step >= 3  # the least is to get, list and put
            return


def test_a_whole_write_before_each_request_of_another(scenes, first, second):
    def play(step):
        def interfere(number, send):
            if number == step:
                scene.write(second, 1)
            return send()

        scene = scenes(first)
        requests = scene.write(first, 0, interfere)
        scene.check()
        assert SUCCEEDED in scene.said() and UNKNOWN not in scene.said()
        if first in ON_AN_INDEX and first != "overwrite" and scene.said()[-1] != SUCCEEDED:
            # A change starts again, so it fails only if the other has taken its tag or its column away.
            assert WRITES[first].effect(scene.state(), 0) is None
        return requests

    at_each_request(play)


class Fault:
    """What befalls one request. A `rival` writes whole at the worst moment for it.

    A request that has "failed" may still arrive later. To the store, an "outage" after one is a kill of its writer.
    """

    def __init__(self, kind, step, rival):
        self._kind, self._step, self._rival, self.is_down, self.delayed = kind, step, rival, False, None

    def __call__(self, number, send):
        if self.is_down:
            raise ConnectionError
        if number != self._step:
            return send()
        if self._kind in ("lost reply", "repeated", "outage"):
            self.attempt(send)
        self._rival()
        if self._kind == "repeated":  # by the client, after a lost reply
            return send()
        self.is_down, self.delayed = self._kind == "outage", send if self._kind == "failed" else None
        raise ConnectionError

    @staticmethod
    def attempt(send):
        try:
            send()
        except Exception as refusal:
            assert not isinstance(refusal, AssertionError)


@pytest.mark.parametrize("kind", ["failed", "lost reply", "repeated", "outage"])
@pytest.mark.parametrize("first", ON_NOTHING + ON_AN_INDEX)
def test_each_request_goes_wrong(scenes, first, kind):
    """Alone, and beside the write that could do most harm: one that adopts its files, or else one that deletes them."""
    adopter = {"build": "resume", "resume": "resume", "overwrite": "resumed overwrite"}.get(first, "compact")

    def play(second, step):
        scene = scenes(first)
        fault = Fault(kind, step, lambda: second and scene.write(second, 1))
        requests = scene.write(first, 0, fault)
        assert UNKNOWN not in scene.said() or fault.is_down
        scene.check()
        if fault.delayed and requests[step] in ("put", "delete"):
            fault.attempt(fault.delayed)
            scene.check()
        if not second:  # the next write succeeds, and takes the litter away
            scene.write("overwrite", 1)
            assert scene.said()[-1] == SUCCEEDED and not scene.leftovers()
        return requests

    for second in None, adopter:
        at_each_request(lambda step, second=second: play(second, step))


@pytest.mark.parametrize("gives_up", ["original", "adopter"])
def test_one_of_two_builds_that_share_files_gives_up(scenes, gives_up):
    """The original is held at one request, and the resumed one at another. Then one is interrupted, and both go on."""

    def play(held_at, step):
        scene, arrived, freed, adopter = scenes("build"), threading.Event(), threading.Event(), []

        def resumed(number, send):
            if number == step:
                arrived.set()
                if gives_up == "adopter":
                    raise fastidx.InputError("its source has become unreadable")
                freed.wait()
            return send()

        def original(number, send):
            if number == held_at:
                adopter.append(pool.submit(scene.write, "resume", 1, resumed))
                adopter[0].add_done_callback(lambda _: arrived.set())
                arrived.wait() if gives_up == "original" else adopter[0].result()
                if gives_up == "original":
                    raise fastidx.InputError("its source has become unreadable")
            return send()

        requests = scene.write("build", 0, original)
        freed.set()
        others = adopter[0].result() if adopter else []
        scene.check()
        return requests, others

    with ThreadPoolExecutor(1) as pool:
        kinds = play(-1, -1)[0]
        for held_at in (number for number, kind in enumerate(kinds) if kind == "put"):
            at_each_request(lambda step, held_at=held_at: play(held_at, step)[1])


def test_a_resumed_build_uses_the_files_of_a_killed_one(scenes):
    scene = scenes("build")
    commit = len(kinds := scenes("build").write("build", 0)) - 1 - kinds[::-1].index("put")
    scene.write("build", 0, Fault("outage", commit - 1, lambda: None))
    data = {name for name in scene.names() if name.endswith(".vectors.arrow")}
    scene.write("resume", 1)
    assert scene.said() == [FAILED, SUCCEEDED] and data and data <= scene.names() and not scene.leftovers()
