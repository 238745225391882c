"""Finished shards, kept on disk so that a fit that was killed can resume.

A file's name is a hash of all that its ballot depends on, so other data or settings never find
it. Design stores have a fingerprint that stands for their values, and a finished shard is then
not even read. Of any other input each shard is read and hashed, and only its solving is spared.
"""

from __future__ import annotations

import hashlib
import io
import uuid
import zipfile
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from scipy import sparse

from .._version import __version__
from ..groups import Groups
from ..solver.moments import Moments
from ..solver.settings import SolverSettings
from .graphs import Call, tasks
from .shards import Shard
from .split import Split
from .vote import Ballot, local_fit


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for value in values:
        if sparse.issparse(value):
            value = _digest(value.shape, value.data, value.indices, value.indptr)
        if isinstance(value, np.ndarray):
            digest.update(repr((value.shape, value.dtype)).encode())
            digest.update(np.ascontiguousarray(value).ravel().view(np.uint8).data)
        else:
            digest.update(repr(value).encode())
    return digest.hexdigest()[:32]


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
        fs, folder = url_to_fs(location)
        fs.invalidate_cache()
        fs.makedirs(folder, exist_ok=True)
        numerics = _values(replace(settings, max_columns=0)) | {"family": settings.family.name}
        key = _digest(
            __version__, fingerprint, numerics, *_values(split).values(), *_values(groups).values()
        )
        return cls(fs, folder.rstrip("/"), groups, settings, key, fingerprint is not None)

    def resume(self, shards: list[Delayed], as_moments: bool) -> tuple[list[Delayed], ...]:
        """The tasks for the shards and for their ballots, with finished ones read from disk."""
        numbers = range(len(shards))
        ballots = tasks("local-fit", Call(self._fit), shards, numbers)
        if not self.knows_data:
            return shards, ballots
        shards = list(shards)
        for number in numbers:
            ballot = self._load(self._path(number))
            if ballot is not None and (ballot.moments.scatter.ndim == 2 or not as_moments):
                (ballots[number],) = tasks("resume", Call(self._stored_ballot), [number])
                if as_moments:
                    (shards[number],) = tasks("resume", Call(self._stored_moments), [number])
        return shards, ballots

    def _path(self, identity: int | str) -> str:
        return f"{self.folder}/{self.key}-{identity}.npz"

    def _stored(self, number: int) -> Ballot:
        ballot = self._load(self._path(number))
        if ballot is None:
            raise FileNotFoundError(f"A worker cannot read the checkpoint {self._path(number)}.")
        return ballot

    def _stored_ballot(self, number: int) -> Ballot:
        ballot = self._stored(number)
        return replace(ballot, moments=ballot.moments.diagonal())

    def _stored_moments(self, number: int) -> Moments:
        return self._stored(number).moments

    def _fit(self, shard: Shard, number: int) -> Ballot:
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
        self.fs.makedirs(self.folder, exist_ok=True)
        self.fs.pipe_file(partial, buffer.getvalue())
        self.fs.mv(partial, path)

    def _load(self, path: str) -> Ballot | None:
        """The stored ballot. A file that is missing or damaged only means work to do again."""
        try:
            with np.load(io.BytesIO(self.fs.cat_file(path)), allow_pickle=False) as file:
                stored = {name: v if v.ndim else v.item() for name, v in file.items()}
            moments = Moments(**{field.name: stored.pop(field.name) for field in fields(Moments)})
            return Ballot(**stored, moments=moments)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
