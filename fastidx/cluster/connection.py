"""Connects to a Dask cluster, and reports the loss of it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from fastidx.errors import FastidxError, InputError, import_extra

if TYPE_CHECKING:
    from distributed import Client

_WAIT_SECONDS = 5  # for the scheduler to answer, and again for its first worker


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Client]:
    """A client that has workers, from a client or a scheduler's address. Only one that is made here is closed."""
    distributed = import_extra("distributed", "dask", "running on a cluster")
    with contextlib.ExitStack() as stack:
        if isinstance(client, str) and client.strip():
            client = stack.enter_context(contextlib.closing(_connect(client)))
        if not isinstance(client, distributed.Client):
            raise InputError(f"client must be a dask.distributed.Client or a scheduler's address, not {client!r:.60}")
        if client.status != "running" or client.asynchronous:
            raise InputError("the Dask client is closed or asynchronous: give a running, blocking one, or an address")
        with talking():
            try:
                client.wait_for_workers(1, timeout=_WAIT_SECONDS)
            except TimeoutError:
                address = client.scheduler.address
                raise FastidxError(f"the cluster has no workers: start some with 'dask worker {address}'") from None
        yield client


def _connect(address: str) -> Client:
    from distributed import Client

    try:
        return Client(address, timeout=_WAIT_SECONDS, set_as_default=False)
    except OSError as error:
        raise FastidxError(
            f"no Dask scheduler answers at {address}: check the address, and that 'dask scheduler' runs there"
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"cannot connect to {address!r} ({reason}): give an address like tcp://host:8786") from error


@contextlib.contextmanager
def talking() -> Iterator[None]:
    """Report a broken connection as one line."""
    from distributed.client import ClosedClientError

    try:
        yield
    except (OSError, CancelledError, ClosedClientError) as error:
        raise FastidxError(
            "the connection to the Dask cluster was lost, or the job was cancelled there: "
            "check the scheduler's log, and run the job again"
        ) from error
