"""Work that runs behind a job's back."""

import signal
import threading

import pytest

from fastidx._util.threads import Background


def test_a_queued_call_does_not_hold_the_caller_up_and_comes_in_order():
    background, gate, done = Background(2), threading.Event(), []
    background.then(lambda: done.append("at once"))
    background.run(lambda: (gate.wait(30), done.append("slow")))
    background.then(lambda: done.append("queued"))
    assert done == ["at once"]
    gate.set()
    background.wait()
    assert done == ["at once", "slow", "queued"]


def test_a_failure_stops_the_queue_and_reaches_the_caller():
    background, gate, done = Background(2), threading.Event(), []
    background.run(lambda: (gate.wait(30), 1 / 0))
    background.then(lambda: done.append("queued"))
    gate.set()
    with pytest.raises(ZeroDivisionError):
        background.wait()
    assert not done


def test_closing_waits_even_after_an_interrupted_wait(request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # Polars, once imported, takes the signal over
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    background, gate, done = Background(2), threading.Event(), []
    background.run(lambda: (gate.wait(30), done.append("written")))
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.2, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
        background.wait()
    threading.Timer(0.1, gate.set).start()
    background.close()
    assert done == ["written"]
