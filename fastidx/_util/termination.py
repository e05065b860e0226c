"""Lets a job clean up when the process is told to end."""

import contextlib
import ctypes
import os
import signal
import threading
from collections.abc import Iterator

# Unlike `signal.getsignal`, this sees a handler that was set from C. It gives None for the default.
_handler_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))


class Terminated(KeyboardInterrupt):
    """The interrupt that SIGTERM causes. Jobs treat it as they treat Ctrl-C."""


@contextlib.contextmanager
def interrupted_by_sigterm(ends_process: bool = True) -> Iterator[None]:
    """SIGTERM raises `Terminated` in the block, and has its usual effect after it. A program's own handler stays."""
    if threading.current_thread() is not threading.main_thread() or _handler_of(signal.SIGTERM):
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
