"""NumPy's own files as lazy arrays."""

import os
from math import prod

import numpy as np
from numpy.lib import format as npy

from ..errors import InputError
from ..locations import resolve, version
from ..parallel.locks import NPY_HEADER_LOCK


class NpyFile:
    """A ``.npy`` file that is open only while it is read, and travels as its path."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.fs, self.path = resolve(location)
        try:
            self._version = version(self.fs, self.path)
            with NPY_HEADER_LOCK, self.fs.open(self.path, "rb") as stream:
                old = npy.read_magic(stream) == (1, 0)
                read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                self.shape, self._by_column, self._stored = read_header(stream)
                self._start = stream.tell()
            if self._stored.hasobject:
                raise ValueError("it holds Python objects")
            if self.fs.size(self.path) < self._start + prod(self.shape) * self._stored.itemsize:
                raise ValueError("it was cut short")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read {location} as a .npy file of numbers: {error}") from None
        self.ndim, self.dtype = len(self.shape), self._stored.newbyteorder("=")

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[0].indices(self.shape[0])
        width = prod(self.shape[1:])
        runs, length = (width, 1) if self._by_column else (1, width)
        row_bytes, values = length * self._stored.itemsize, bytearray()
        with self.fs.open(self.path, "rb") as stream:
            for run in range(runs):
                stream.seek(self._start + (run * self.shape[0] + first) * row_bytes)
                values += stream.read((stop - first) * row_bytes)
        if version(self.fs, self.path) != self._version:
            raise InputError(f"{self.path} changed while it was being read.")
        rows = np.frombuffer(values, self._stored).reshape(
            (stop - first, *self.shape[1:]), order="F" if self._by_column else "C"
        )
        return np.ascontiguousarray(rows[:, *index[1:]], dtype=self.dtype)
