"""Keeping lazy rows for many passes, in memory or on disk, so that their source is read once."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from ..errors import InputError
from ..matrices.base import Matrix
from .chunks import from_tasks
from .cluster import active_client, local_resources
from .graphs import Call, gather, run_and_keep, tasks
from .rows import Rows
from .threads import NPY_HEADER_LOCK


@contextmanager
def kept(rows: Rows) -> Iterator[Rows]:
    """Read lazy rows in one pass, and yield rows whose passes do not touch the source.

    A cluster's workers hold them, and spill to their own disks what memory has no room for. The
    chunks of a worker that dies are read again. Without a cluster, rows that are too large for
    memory go to a temporary folder, which lasts as long as the context.
    """
    if rows.in_memory:
        yield rows
        return
    arrays = {"X": rows.X} | rows.vectors
    n_bytes = rows.n_bytes + sum(vector.nbytes for vector in rows.vectors.values())
    if active_client() or local_resources().can_keep(n_bytes):
        _, *persisted = run_and_keep("encode", gather("encode"), *arrays.values())
        yield replace(rows, **dict(zip(arrays, persisted, strict=True)))
        return
    parent = dask.config.get("temporary-directory", None)
    if parent:
        os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="dcglasso-codes-", dir=parent) as folder:
        yield replace(rows, **_spilled(arrays, rows.sample, folder))


def _spilled(arrays: dict[str, Any], like: Matrix, folder: str) -> dict[str, Any]:
    """Write each chunk of each array to a file, and return arrays that read those files."""
    # Objects could only be written as pickles.
    labels = {name: array for name, array in arrays.items() if array.dtype.hasobject}
    written, spilled = [], {}
    for name, array in arrays.items():
        if name not in labels:
            paths = [os.path.join(folder, f"{name}-{k}.npz") for k in range(array.numblocks[0])]
            chunks = array.to_delayed(optimize_graph=False).ravel()
            written += tasks("spill", Call(_write), chunks, paths)
            read = tasks("read-codes", Call(_read, like), paths)
            spilled[name] = from_tasks(read, array.chunks[0], array.dtype, *array.shape[1:])
    _, *persisted = run_and_keep("encode", gather("encode", *written), *labels.values())
    return spilled | dict(zip(labels, persisted, strict=True))


def _write(chunk: Any, path: str) -> None:
    arrays: Any = chunk.arrays() if isinstance(chunk, Matrix) else {"values": chunk}
    try:
        np.savez(path, **arrays)
    except OSError as error:
        raise InputError(
            f"Cannot keep the coded rows in {os.path.dirname(path)}: {error}. Set the Dask setting "
            "temporary-directory (DASK_TEMPORARY_DIRECTORY) to a folder with more room."
        ) from error


def _read(path: str, like: Matrix) -> Any:
    with NPY_HEADER_LOCK, np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return arrays["values"] if "values" in arrays else like.with_arrays(arrays)
