"""Timing. The peers' environment imports this too, so it needs the standard library alone."""

import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def best_of(work: Callable[[], Result], budget: float = 3.0) -> tuple[float, Result]:
    """The shortest of the runs that fit in ``budget`` seconds; at least two, unless very slow."""
    seconds, result = timed(work)
    times = [seconds]
    while sum(times) < budget or (len(times) < 2 and seconds < 5 * budget):
        times.append(timed(work)[0])
    return min(times), result
