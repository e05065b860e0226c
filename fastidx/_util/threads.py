"""Runs GIL-free kernels side by side, on a pool that survives `fork` and is shared by all callers."""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from fastidx._util.resources import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 1024
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="fastidx")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def _submit(call: Callable[[], object]) -> Future[object]:
    try:
        return _pool.submit(call)
    except RuntimeError:  # the main thread has ended, and pools with it, but other threads may still be at work
        done: Future[object] = Future()
        done.set_result(call())
        return done


def map_threads(work: Callable[[Item], Result], items: Sequence[Item], threads: int | None) -> list[Result]:
    """`work` on every item, in order of the items. The caller's thread takes its share."""
    workers = min(thread_count(threads), len(items))
    if workers <= 1:
        return [work(item) for item in items]
    results: dict[int, Result] = {}
    numbers = itertools.count()
    failed = False

    def drain() -> None:
        nonlocal failed
        try:
            while not failed and (number := next(numbers)) < len(items):
                results[number] = work(items[number])
        except BaseException:
            failed = True
            raise

    helpers = [_submit(drain) for _ in range(workers - 1)]
    try:
        drain()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
    return [results[number] for number in range(len(items))]


def spans(count: int, most: int) -> list[slice]:
    """Cut `range(count)` into slices of `most`, and a shorter last one."""
    most = max(1, most)
    return [slice(start, min(start + most, count)) for start in range(0, count, most)]


def map_spans(work: Callable[[slice], Result], count: int, most: int, threads: int | None) -> list[Result]:
    return map_threads(work, spans(count, most), threads)


def map_stream(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """`work` on every item, in order. The caller's thread makes the items, and keeps only a few ahead."""
    if threads == 1:
        yield from map(work, items)
        return
    running: collections.deque[Future[Any]] = collections.deque()
    try:
        for item in items:
            running.append(_submit(functools.partial(work, item)))
            del item
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        wait(running)


def one_ahead(items: Iterable[Item], threads: int) -> Iterator[Item]:
    """Makes each item on another thread while the caller uses the one before."""
    source, background = iter(items), Background(threads)
    made: list[Item] = []
    try:
        made.extend(itertools.islice(source, 1))
        while made:
            item = made.pop()
            background.run(lambda: made.extend(itertools.islice(source, 1)))
            yield item
            background.wait()
    finally:
        background.close()


class Background:
    """Runs calls in order on another thread, one behind the caller: writing overlaps the making of what comes next."""

    def __init__(self, threads: int) -> None:
        self._inline = threads == 1
        self._running: Future[object] | None = None

    def run(self, call: Callable[[], object]) -> None:
        self.wait()
        if self._inline:
            call()
        else:
            self._running = _submit(call)

    def queue(self, call: Callable[[], object]) -> None:
        """Like `run`, but never waiting. The call is dropped if one before it fails."""
        earlier = self._running
        self._running = _submit(call if earlier is None else lambda: (earlier.result(), call()))

    def then(self, call: Callable[[], object]) -> None:
        """Make the call now if nothing is running, and otherwise queue it."""
        if self.idle:
            self.wait()
            call()
        else:
            self.queue(call)

    @property
    def idle(self) -> bool:
        return self._running is None or self._running.done()

    def wait(self) -> None:
        if (running := self._running) is not None:
            wait([running])  # before it is forgotten, so that `close` still waits for it after an interrupt
            self._running = None
            running.result()

    def close(self) -> None:
        """Wait without raising, on the way out of a failure."""
        if self._running is not None:
            wait([self._running])
