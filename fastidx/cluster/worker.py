"""A job as a worker sees it: what each task may use, what its tasks share, and how they are stopped."""

import asyncio
import collections
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from fastidx._util.resources import memory_budget
from fastidx.errors import FastidxError

Shared = TypeVar("Shared")

_IDLE_WORKER_BYTES = 1 << 28  # Python, Dask, Arrow and the compiled kernels


class Terms(NamedTuple):
    """What the driver tells every task of a job."""

    job: str
    tasks: int
    cluster_threads: int
    memory: int | None  # the most for one worker


@dataclass
class _Presence:
    """A job's running tasks on this worker, and what they share."""

    running: int = 0
    shared: Any = None
    opening: threading.Lock = field(default_factory=threading.Lock)


_lock = threading.Lock()
_jobs: dict[str, _Presence] = {}
_stopped: collections.deque[str] = collections.deque(maxlen=1024)  # a cancelled task may still be on its way here


class Task:
    """The resources of one running task."""

    def __init__(self, terms: Terms, presence: _Presence) -> None:
        from distributed import get_worker

        worker = get_worker()
        self._job, self._presence, self.address = terms.job, presence, worker.address
        # Dask runs a task on each of a worker's threads. With fewer tasks than that, they share the spare threads.
        self.threads = min(worker.state.nthreads, max(1, terms.cluster_threads // terms.tasks))
        at_once = min(worker.state.nthreads, terms.tasks)
        self.memory = _worker_budget(worker.memory_manager.memory_limit, terms.memory) // at_once

    def advance(self, rows: int) -> None:
        """Called as progress is made, which is where a task can be stopped."""
        if self._job in _stopped:
            raise FastidxError("the job was stopped")

    def shared(self, make: Callable[[], Shared]) -> Shared:
        """Made once for all of the job's tasks on this worker."""
        with self._presence.opening:
            if self._presence.shared is None:
                self._presence.shared = make()
        return self._presence.shared


def _worker_budget(limit: int | None, wanted: int | None) -> int:
    """Dask pauses a worker at 80% of its limit, counting mapped pages, so half of the room is left free."""
    room = max((limit - _IDLE_WORKER_BYTES) // 2, limit // 16) if limit else wanted or memory_budget(None)
    return min(room, wanted or room)


def perform(terms: Terms, work: Callable[[Task], Any]) -> Any:
    """An error that the user can mend is returned: raised, it would put a traceback in the worker's log."""
    with _lock:
        if terms.job in _stopped:
            return None
        for job in [job for job, other in _jobs.items() if job != terms.job and not other.running]:
            del _jobs[job]  # its driver may have died, and its maps would keep deleted files on disk
        presence = _jobs.setdefault(terms.job, _Presence())
        presence.running += 1
    try:
        return work(Task(terms, presence))
    except (FastidxError, OSError) as error:
        return error
    finally:
        with _lock:
            presence.running -= 1


async def stop(job: str) -> None:
    """Returns when no task of the job runs here, or ever will. Dask's own cancelling leaves a running task running."""
    with _lock:
        _stopped.append(job)
        presence = _jobs.pop(job, _Presence())
    while presence.running:
        await asyncio.sleep(0.01)
