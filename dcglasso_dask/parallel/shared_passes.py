"""Several solvers side by side, whose passes over the same rows are made as one."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from ..matrices.base import Matrix
from ..matrices.block import Block
from .graphs import Call
from .rows import Rows
from .shards import Pieces


class SharedRows:
    """One solver's view of the rows, as a `Summable`."""

    blocks = ()

    def __init__(self, number: int, sample: Matrix, requests: SimpleQueue[Any]) -> None:
        self.number, self.sample, self._requests = number, sample, requests

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Ask for a pass, and wait until `side_by_side` has made it."""
        answer: Future[Any] = Future()
        self._requests.put((self.number, (function, args), answer))
        return answer.result()


def side_by_side(
    data: Rows, solvers: Sequence[Callable[[SharedRows], Any]], views: Call
) -> tuple[list[Any], int]:
    """Run the ``solvers`` together. Return their results, and the number of passes in all.

    Each solver runs in a thread, and takes a `SharedRows` as its rows. A pass is made whenever all
    solvers that are still running wait for one. ``views(block, start)`` gives a list with the chunk
    as each solver should see it, such as without one fold.
    """
    requests: SimpleQueue[Any] = SimpleQueue()
    results: list[Future[Any]] = [Future() for _ in solvers]

    def work(number: int) -> None:
        try:
            results[number].set_result(solvers[number](SharedRows(number, data.sample, requests)))
        except BaseException as error:
            results[number].set_exception(error)
        requests.put((number, None, None))  # This solver has ended.

    for number in range(len(solvers)):
        threading.Thread(target=work, args=[number], daemon=True).start()
    running = len(solvers)
    passes = 0
    waiting = {}
    try:
        while running:
            number, request, answer = requests.get()
            if answer is None:
                running -= 1
                results[number].result()  # Raises the solver's error, if it failed.
            else:
                waiting[number] = request, answer
            if waiting and len(waiting) == running:
                asked = [(k, *waiting[k][0]) for k in sorted(waiting)]
                totals = data.add_up("loss-and-gradient", Call(_serve, views, asked))
                passes += 1
                for k in sorted(waiting):
                    waiting.pop(k)[1].set_result(totals[k])
    finally:
        # After a failure, the others stop at their next pass.
        threading.Thread(target=_refuse, args=[requests, running, waiting], daemon=True).start()
    return [result.result() for result in results], passes


def _refuse(requests: SimpleQueue[Any], running: int, waiting: Mapping[int, Any]) -> None:
    """Cancel every request for a pass, until the ``running`` solvers have ended."""
    for _, answer in waiting.values():
        answer.cancel()
    while running:
        answer = requests.get()[2]
        if answer is None or not answer.cancel():
            running -= 1


def _serve(block: Block, start: int, views: Call, asked: Sequence[Any]) -> Pieces:
    """One chunk's term of every sum that was ``asked`` for, by the solver's number."""
    seen = views(block, start)
    return Pieces({number: function(seen[number], *args) for number, function, args in asked})
