"""Temporary copies of data that is slow to read again.

The copies are only a cache: a worker that cannot see the folder reads the source instead.
"""

import atexit
import os
import shutil
import tempfile
import weakref
from functools import cache
from typing import Any

import dask
import pyarrow as pa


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


def save_copy(folder: Any, data: bytes | pa.Buffer) -> str | None:
    """Keep bytes in the scratch folder. Return their path, or ``None`` if it is out of reach."""
    if not os.path.isdir(folder):
        return None
    handle, path = tempfile.mkstemp(suffix=".lz4", dir=os.fspath(folder))
    os.close(handle)
    with pa.output_stream(path) as stream:
        stream.write(data)
    return path


def load_copy(path: str | None) -> bytes | None:
    """The bytes that `save_copy` kept, or ``None`` on a machine that does not have them."""
    if path is None or not os.path.exists(path):
        return None
    with pa.input_stream(path) as stream:
        return stream.read()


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
