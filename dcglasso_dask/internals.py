"""All that we take from libraries beyond their public interfaces, but for Numba's options.

`tests/test_internals.py` fails when a library changes any of it.
"""

import re
import threading
from collections.abc import Iterator
from typing import Any

# Steps and tasks of Dask's shuffles that put a partition's rows in another order each time.
_UNORDERED = re.compile(r"disk-?shuffle|p2p|shuffle.?(transfer|barrier)|hash.?join", re.IGNORECASE)
# In Python 3.11 each `cached_property` has one lock for all instances. Two threads that build or
# optimise Dask dataframes take those in opposite orders, and wait for each other for good.
DASK_FRAME_LOCK = threading.RLock()


def is_loaded(array: Any) -> bool:
    """Whether an `xarray.DataArray` without chunks is in memory, or still on disk."""
    return bool(array.variable._in_memory)


def reorders_rows(collection: Any) -> bool:
    """Whether a Dask dataframe or array may give its rows in another order when computed again."""
    if hasattr(collection, "expr"):
        with DASK_FRAME_LOCK:
            steps = [type(step).__name__ for step in collection.optimize(fuse=False).expr.walk()]
    else:
        steps = [str(key[0] if isinstance(key, tuple) else key) for key in _step_names(collection)]
    return any(map(_UNORDERED.search, steps))


def _step_names(array: Any) -> Iterator[Any]:
    for name, layer in array.dask.layers.items():
        yield from layer if layer.is_materialized() else [name]


def count_tasks(key: Any, dask_scheduler: Any) -> tuple[int, int]:
    """How many of the tasks that ``key`` depends on are finished, and how many there are."""
    seen, stack = set(), [dask_scheduler.tasks[key]] if key in dask_scheduler.tasks else []
    while stack:
        task = stack.pop()
        if task not in seen:
            seen.add(task)
            stack.extend(task.dependencies)
    return sum(task.state in ("memory", "released") for task in seen), len(seen)


def lost_its_input(error: BaseException) -> bool:
    """Whether a future was cancelled because data that the client had sent is gone."""
    return getattr(error, "reason", None) in ("lost dependencies", "already forgotten")
