"""Results kept on disk, so that a fit that was killed can resume.

A file's name is a hash of all that its result depends on, so other data or settings never find it.
It holds JSON and NumPy arrays, behind a checksum.
"""

from __future__ import annotations

import hashlib
import io
import json
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
from fsspec import AbstractFileSystem
from scipy import sparse

from .._version import __version__
from ..core.locations import resolve
from ..errors import InputError
from .threads import NPY_HEADER_LOCK

# A worker that does not find this file in the folder has another disk.
MARKER = "dcglasso-checkpoint"
SEAL_BYTES = 32


def _flattened(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn ``value`` into JSON data. Its arrays are appended to ``arrays``, and named by index."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, sparse.csr_array):
        return {"csr": _flattened([value.data, value.indices, value.indptr, value.shape], arrays)}
    if isinstance(value, list | tuple):
        return [_flattened(item, arrays) for item in value]
    if isinstance(value, np.generic | int | float | str | None):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, partial):
        return _flattened([value.func, value.args, sorted(value.keywords.items())], arrays)
    if hasattr(value, "__qualname__"):  # A function is known by its name.
        return value.__qualname__
    state = (
        {f.name: getattr(value, f.name) for f in fields(value)} if is_dataclass(value) else value
    )
    items = list((state if isinstance(state, dict) else vars(state)).items())
    return {"of": type(value).__name__, "items": _flattened(items, arrays)}


def _restored(data: Any, arrays: Mapping[str, np.ndarray], kinds: Mapping[str, type]) -> Any:
    """The inverse of `_flattened`. Only the classes in ``kinds`` can be built."""
    if isinstance(data, list):
        return [_restored(item, arrays, kinds) for item in data]
    if not isinstance(data, dict):
        return data
    if "array" in data:
        return arrays[f"arr_{data['array']}"]
    if "csr" in data:
        *parts, shape = _restored(data["csr"], arrays, kinds)
        return sparse.csr_array(tuple(parts), shape=shape)
    kind, items = kinds[data["of"]], dict(_restored(data["items"], arrays, kinds))
    return kind(items) if issubclass(kind, dict) else kind(**items)


def digest(*values: Any) -> str:
    """A hash of ``values``, which may hold arrays, dataclasses and functions.

    Classes, fields and functions enter by name, so renaming one changes the hash.
    """
    arrays: list[np.ndarray] = []
    found = hashlib.sha256(json.dumps(_flattened(values, arrays)).encode())
    for array in arrays:
        found.update(repr((array.shape, array.dtype)).encode())
        found.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return found.hexdigest()[:SEAL_BYTES]


def _seal(path: str, content: bytes) -> bytes:
    """What a file starts with if it is whole, and still has the name that it was given."""
    return digest(path.rpartition("/")[2], np.frombuffer(content, np.uint8)).encode()


@dataclass(frozen=True)
class Checkpoint:
    """A folder of results. The names of its files start with ``key``, which identifies the fit."""

    fs: AbstractFileSystem
    folder: str
    key: str
    # The only classes that a file may name.
    kinds: tuple[type, ...]

    @classmethod
    def open(cls, location: str, kinds: tuple[type, ...], *depends_on: Any) -> Checkpoint:
        """Create or open the folder or URL ``location``, for results determined by ``depends_on``.

        ``kinds`` are the classes that the results may hold.
        """
        try:
            fs, folder = resolve(location)
            # Object stores need no folders, and would create a mistyped bucket.
            if not fs.async_impl:
                fs.makedirs(folder, exist_ok=True)
            fs.pipe_file(f"{folder}/{MARKER}", b"")
        except Exception as error:  # each remote file system has exceptions of its own
            raise InputError(f"Cannot use {location} as a checkpoint folder: {error}") from error
        return cls(fs, folder, digest(__version__, *depends_on), kinds)

    def path(self, name: str) -> str:
        """The full path of the result ``name``."""
        return f"{self.folder}/{self.key}-{name}"

    def remembered(self, compute: Callable[[], Any], *depends_on: Any) -> Any:
        """Load the result of the pass that ``depends_on`` identifies, or compute and save it.

        A solver that is run again asks for the same passes in the same order, and so catches up.
        """
        name = f"{digest(*depends_on)}.pass"
        if (result := self.load(name)) is None:
            self.save(name, result := compute())
        return result

    def require_shared(self) -> None:
        """Refuse to go on if this process, a worker, cannot see the folder."""
        self.fs.invalidate_cache()
        if not self.fs.exists(f"{self.folder}/{MARKER}"):
            raise InputError(
                f"A worker cannot see the checkpoint folder {self.folder}. Give a folder or URL "
                "that all workers share."
            )

    def save(self, name: str, result: Any) -> None:
        """Write ``result`` under a temporary name, and then move it into place."""
        arrays: list[np.ndarray] = []
        path = self.path(name)
        tree = json.dumps(_flattened(result, arrays))
        buffer = io.BytesIO()
        np.savez(buffer, *arrays, tree=np.frombuffer(tree.encode(), np.uint8), allow_pickle=False)
        temporary = f"{path}.partial-{uuid.uuid4().hex[:8]}"
        try:
            self.fs.pipe_file(temporary, _seal(path, buffer.getvalue()) + buffer.getvalue())
            self.fs.mv(temporary, path)
        except OSError as error:
            with suppress(OSError):
                self.fs.rm_file(temporary)
            raise InputError(f"Cannot write the checkpoint {path}: {error}") from error

    def load(self, name: str) -> Any:
        """The result ``name``, or None if its file is missing or damaged and it must be redone."""
        try:
            sealed = self.fs.cat_file(self.path(name))
        except OSError:
            return None
        content = sealed[SEAL_BYTES:]
        if sealed[:SEAL_BYTES] != _seal(self.path(name), content):
            return None
        with NPY_HEADER_LOCK, np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        kinds = {kind.__name__: kind for kind in self.kinds}
        with suppress(KeyError, TypeError):
            return _restored(json.loads(arrays["tree"].tobytes()), arrays, kinds)
        return None
