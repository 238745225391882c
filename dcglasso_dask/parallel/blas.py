"""Keeps BLAS to one thread while Dask's own threads run."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_users = 0
_original: list[int] = []


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def blas_threads() -> int:
    return max((library.num_threads or 1 for library in _libraries()), default=1)


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # Recent threadpoolctl heeds only the thread that set the limit, until that one lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit may hold for the whole process, so only the last thread to leave restores it."""
    global _users, _original
    with _lock:
        if not _users:
            _original = [library.num_threads for library in _libraries()]
        _users += 1
        _set_threads([1] * len(_original))
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set_threads(_original)
