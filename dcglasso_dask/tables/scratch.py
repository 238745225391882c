"""Temporary copies of data that is slow to read again.

The copies are only a cache. A worker that cannot see one asks the worker that made it, and failing
that reads the source.
"""

import atexit
import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import dask
import pyarrow as pa

from ..parallel.cluster import inside_task


@cache
def scratch_folder() -> str:
    """A folder for unpacked copies of files that cannot be read from the middle.

    It lasts as long as this process, because lazy arrays may outlive the table they came from.
    """
    parent = dask.config.get("temporary-directory", None)
    try:
        if parent:
            os.makedirs(parent, exist_ok=True)
        folder = tempfile.mkdtemp(prefix="dcglasso-tables-", dir=parent)
    except OSError:  # With nowhere to write, the files are read without copies.
        return ""
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


class Copy(NamedTuple):
    """A scratch file, with the address of its worker if it is on that worker's own disk."""

    path: str
    owner: str | None = None


def save_copy(folder: Any, data: bytes | pa.Buffer, *, is_costly: bool = True) -> Copy | None:
    """Keep bytes in the client's scratch folder, or return None if that is out of reach.

    What ``is_costly`` to read again then goes to the worker's own folder, until the worker ends.
    """
    owner = None
    if not os.path.isdir(folder):
        if not (is_costly and inside_task()):
            return None
        from distributed import get_worker

        folder, owner = get_worker().local_directory, get_worker().address
    handle, path = tempfile.mkstemp(suffix=".lz4", dir=os.fspath(folder))
    os.close(handle)
    with pa.output_stream(path) as stream:
        stream.write(data)
    return Copy(path, owner)


def load_copy(copy: Copy | None) -> bytes | None:
    """The bytes that `save_copy` kept, or None if they cannot be had."""
    packed = copy and (_packed(copy.path) or _from_owner(copy))
    if not packed:
        return None
    with pa.input_stream(pa.py_buffer(packed), compression="lz4") as stream:
        return stream.read()


def _packed(path: str) -> bytes | None:
    with suppress(OSError), open(path, "rb") as file:
        return file.read()
    return None


def _from_owner(copy: Copy) -> bytes | None:
    if copy.owner is None or not inside_task():
        return None
    from distributed import get_client

    client = get_client()
    if copy.owner not in client.nthreads():  # It has died.
        return None
    return client.run(_packed, copy.path, workers=[copy.owner], on_error="ignore").get(copy.owner)


def serialised(batch: pa.RecordBatch) -> pa.Buffer:
    """A record batch in Arrow's IPC stream format."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue()


class ScratchFolder:
    """A folder that is removed with this object. It travels to workers as a plain path."""

    def __init__(self) -> None:
        self.path = scratch_folder() and tempfile.mkdtemp(dir=scratch_folder())
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __fspath__(self) -> str:
        return self.path

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.path,)
