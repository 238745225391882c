"""Finished shards, kept on disk so that a fit that was killed can resume.

A file's name is a hash of all that its ballot depends on, so other data or settings never find
it. Design stores have a fingerprint that stands for their values, and a finished shard is then
not even read. Of any other input each shard is read and hashed, and only its solving is spared.
"""

from __future__ import annotations

import hashlib
import io
import uuid
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs

from .._version import __version__
from ..errors import InputError
from ..groups import Groups
from ..matrices.base import Matrix
from ..parallel.graphs import Call, tasks
from ..parallel.locks import NPY_HEADER_LOCK
from ..parallel.split import Split
from ..solver.moments import Moments
from ..solver.settings import SolverSettings
from .shards import Shard
from .vote import Ballot, local_fit

# A worker that does not find this file in the folder has another disk.
MARKER = "dcglasso-checkpoint"
SEAL_BYTES = 32


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, Matrix):
            value = _digest(value.shape, *value.arrays().values())
        if isinstance(value, np.ndarray):
            digest.update(repr((value.shape, value.dtype)).encode())
            digest.update(np.ascontiguousarray(value).ravel().view(np.uint8).data)
        else:
            digest.update(repr(value).encode())
    return digest.hexdigest()[:SEAL_BYTES]


def _seal(path: str, content: bytes) -> bytes:
    """What a file starts with if it is whole, and still has the name that it was given."""
    return _digest(path.rpartition("/")[2], np.frombuffer(content, np.uint8)).encode()


def _values(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


@dataclass(frozen=True)
class Checkpoint:
    fs: AbstractFileSystem
    folder: str
    groups: Groups
    settings: SolverSettings
    key: str
    knows_data: bool

    @classmethod
    def open(
        cls,
        location: str,
        fingerprint: str | None,
        split: Split,
        groups: Groups,
        settings: SolverSettings,
    ) -> Checkpoint:
        try:
            fs, folder = url_to_fs(location)
            folder = folder.rstrip("/")
            # Object stores need no folders, and would create a mistyped bucket.
            if not fs.async_impl:
                fs.makedirs(folder, exist_ok=True)
            fs.pipe_file(f"{folder}/{MARKER}", b"")
        except Exception as error:  # each remote file system has exceptions of its own
            raise InputError(f"Cannot use {location} as a checkpoint folder: {error}") from error
        numerics = _values(settings) | {"family": settings.family.name, "budget": None}
        key = _digest(
            __version__,
            fingerprint,
            numerics,
            list(Ballot.__annotations__),
            *_values(split).values(),
            *_values(groups).values(),
        )
        return cls(fs, folder, groups, settings, key, fingerprint is not None)

    def resume(self, shards: list[Delayed], as_moments: bool) -> tuple[list[Delayed], ...]:
        """The tasks for the shards and for their ballots, with finished ones read from disk."""
        numbers = range(len(shards))
        ballots = tasks("local-fit", Call(self._fit), shards, numbers)
        if not self.knows_data:
            return shards, ballots
        shards = list(shards)
        self.fs.invalidate_cache()
        present = set(self.fs.ls(self.folder, detail=False))
        for number in numbers:
            ballot = self._load(self._path(number)) if self._path(number) in present else None
            if ballot is not None and (ballot.moments.scatter.ndim == 2 or not as_moments):
                (ballots[number],) = tasks("resume", Call(self._stored_ballot), [number])
                if as_moments:
                    (shards[number],) = tasks("resume", Call(self._stored_moments), [number])
        return shards, ballots

    def _path(self, identity: int | str) -> str:
        return f"{self.folder}/{self.key}-{identity}.shard"

    def _require_shared(self) -> None:
        self.fs.invalidate_cache()
        if not self.fs.exists(f"{self.folder}/{MARKER}"):
            raise InputError(
                f"A worker cannot see the checkpoint folder {self.folder}. Give a folder or URL "
                "that all workers share."
            )

    def _stored(self, number: int) -> Ballot:
        self._require_shared()
        ballot = self._load(self._path(number))
        if ballot is None:
            raise InputError(
                f"{self._path(number)} was removed or damaged during the fit. Run it again."
            )
        return ballot

    def _stored_ballot(self, number: int) -> Ballot:
        ballot = self._stored(number)
        return replace(ballot, moments=ballot.moments.diagonal())

    def _stored_moments(self, number: int) -> Moments:
        return self._stored(number).moments

    def _fit(self, shard: Shard, number: int) -> Ballot:
        self._require_shared()
        path = self._path(number if self.knows_data else _digest(*_values(shard).values()))
        ballot = None if self.knows_data else self._load(path)
        if ballot is None:
            ballot = local_fit(shard, self.groups, self.settings)
            whole = self.knows_data and isinstance(shard, Moments)
            self._save(path, _values(ballot) | {"moments": shard if whole else ballot.moments})
        return ballot

    def _save(self, path: str, ballot: dict[str, Any]) -> None:
        buffer, partial = io.BytesIO(), f"{path}.partial-{uuid.uuid4().hex[:8]}"
        moments = _values(ballot.pop("moments"))
        np.savez(buffer, allow_pickle=False, **ballot, **moments)
        try:
            self.fs.pipe_file(partial, _seal(path, buffer.getvalue()) + buffer.getvalue())
            self.fs.mv(partial, path)
        except OSError as error:
            with suppress(OSError):
                self.fs.rm_file(partial)
            raise InputError(f"Cannot write the checkpoint {path}: {error}") from error

    def _load(self, path: str) -> Ballot | None:
        """The stored ballot. A file that is missing or damaged only means work to do again."""
        try:
            sealed = self.fs.cat_file(path)
        except OSError:
            return None
        content = sealed[SEAL_BYTES:]
        if sealed[:SEAL_BYTES] != _seal(path, content):
            return None
        with NPY_HEADER_LOCK, np.load(io.BytesIO(content), allow_pickle=False) as file:
            stored = {name: v if v.ndim else v.item() for name, v in file.items()}
        moments = Moments(**{field.name: stored.pop(field.name) for field in fields(Moments)})
        return Ballot(**stored, moments=moments)
