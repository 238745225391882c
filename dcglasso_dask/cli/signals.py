"""Handling the signals that stop a command.

``dcglasso --help`` imports this module, so it uses only the standard library.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


@contextmanager
def on_stop(handle: Callable[[int], None]) -> Iterator[None]:
    """Call ``handle`` with the number of each stop signal that arrives during the block.

    A signal that is ignored stays ignored. Outside the main thread, no handler is installed.
    """
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if in_main and hasattr(signal, name)]
    before = {
        number: signal.signal(number, lambda received, frame: handle(received))
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def stops_deferred() -> Iterator[None]:
    """Deliver a stop signal only when the block has ended."""
    received: list[int] = []
    try:
        with on_stop(received.append):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C for the processes that start meanwhile.

    A terminal sends it to the workers too. Each would print a traceback, and be restarted.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting the tracker later would unblock SIGINT.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
