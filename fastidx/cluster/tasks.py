"""A job as the driver sees it: tasks go out, results come back in order, and nothing runs on afterwards."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from fastidx.cluster.connection import talking
from fastidx.cluster.worker import Task, Terms, perform, stop
from fastidx.errors import FastidxError
from fastidx.io.places import sharing_secrets

if TYPE_CHECKING:
    from distributed import Client, Future

Result = TypeVar("Result")

_AHEAD_PER_THREAD = 4  # tasks sent beyond the awaited one: workers stay busy, and waiting results stay few
_PATIENCE_SECONDS = 60


def worker_threads(client: Client) -> list[int]:
    with talking():
        return list(client.nthreads().values()) or [1]  # the only worker may be restarting


@contextlib.contextmanager
def running(
    client: Client, stage: str, works: Sequence[Callable[[Task], Result]], memory: int | None
) -> Iterator[Iterator[Result]]:
    """Yields the results of `works`, in order. However the block is left, every task has ended by then."""
    terms = Terms(uuid.uuid4().hex, len(works), sum(worker_threads(client)), memory)
    sent: collections.deque[Future] = collections.deque()

    def results() -> Iterator[Result]:
        waiting = enumerate(works)
        for _ in works:
            for number, work in itertools.islice(waiting, _AHEAD_PER_THREAD * terms.cluster_threads - len(sent)):
                key, call = (f"fastidx-{stage}-{terms.job}", number), sealed(functools.partial(perform, terms, work))
                with talking():
                    sent.append(client.submit(call, key=key, priority=-number))
            result = _awaited(client, sent[0])
            sent.popleft().release()  # or Dask would run it again if its worker died
            if isinstance(result, Exception):
                raise result
            yield result

    try:
        yield results()
    finally:
        with contextlib.suppress(FastidxError), talking():
            client.cancel(list(sent))
            client.run(stop, terms.job, on_error="ignore")


def sealed(call: Callable[..., Any]) -> Callable[..., Any]:
    """The call as bytes that only a worker opens, so that the scheduler needs no fastidx."""
    from distributed.protocol.pickle import dumps

    with sharing_secrets():
        packed = dumps(call)
    return lambda *arguments: pickle.loads(packed)(*arguments)


def _awaited(client: Client, future: Future) -> Any:
    from distributed import KilledWorker

    deserted = False
    while True:
        with talking():
            try:
                return future.result(_PATIENCE_SECONDS)
            except TimeoutError:
                was_deserted, deserted = deserted, not client.nthreads()
            except KilledWorker as error:
                raise FastidxError(
                    "one task killed every worker that ran it, most likely for lack of memory: "
                    "raise the workers' --memory-limit, or lower memory= (--memory)"
                ) from error
        if was_deserted and deserted:
            raise FastidxError("every worker has left the cluster: start some, and run the job again")
