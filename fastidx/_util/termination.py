"""Lets a job clean up when the process is told to end."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator


class Terminated(KeyboardInterrupt):
    """The interrupt that SIGTERM causes. Jobs treat it as they treat Ctrl-C."""


@contextlib.contextmanager
def interrupted_by_sigterm(ends_process: bool = True) -> Iterator[None]:
    """SIGTERM raises `Terminated` in the block, and has its usual effect after it. A program's own handler stays."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    owner, received = os.getpid(), []

    def interrupt(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
        if os.getpid() != owner:  # a forked child has no part in the job
            signal.raise_signal(number)
        received.append(number)
        raise Terminated

    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is interrupt:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received and ends_process:
            signal.raise_signal(signal.SIGTERM)
