"""What the fits keep in a `Checkpoint`: each shard's ballot, or the sums of each pass.

Design stores have a fingerprint that stands for their values, and what is finished is then not even
read. Any other input is read and hashed.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dask.delayed import Delayed

from ..core.groups import Groups
from ..errors import InputError
from ..families.risk_sets import KeyedSums, RiskSums
from ..matrices.block import Block
from ..parallel.checkpoint import Checkpoint, digest
from ..parallel.graphs import Call, tasks
from ..parallel.rows import Rows
from ..parallel.shards import Pieces, loaded
from ..parallel.splits import Split
from ..solver.hessians import HessianSums
from ..solver.moments import Moments
from ..solver.passes import Sums
from ..solver.settings import GramBudget, SolverSettings
from ..solver.solutions import WarmStart
from ..solver.summaries import Summary
from .first_pass import Found
from .vote import Ballot, Shard, local_fit


def with_journal(data: Rows, location: Any, further_kinds: tuple[type, ...] = ()) -> Rows:
    """The rows, with every later pass recorded in the checkpoint folder ``location``, if any.

    Rows without a fingerprint take one pass to hash. ``further_kinds`` are the classes that the
    passes give, beside those of a group lasso's.
    """
    if not location:
        return data
    kinds = Moments, Sums, HessianSums, KeyedSums, RiskSums, Found, WarmStart, Pieces
    journal = Checkpoint.open(location, kinds + further_kinds)
    identity = data.fingerprint or data.add_up("hash", Call(_hashes))
    return replace(data, journal=replace(journal, key=digest(journal.key, identity)))


def _hashes(block: Block, start: int) -> list[str]:
    return [digest(block)]


def resumed(
    location: str,
    data: Rows,
    split: Split,
    groups: Groups,
    settings: SolverSettings,
    shards: list[Delayed],
    as_moments: bool,
    summarises: bool,
) -> tuple[list[Delayed], list[Delayed]]:
    """The tasks for the shards and for their ballots, with finished ones read from ``location``.

    ``as_moments`` says that the shards are moments, which are then read from there too.
    """
    # The budget follows from the workers' memory, which may differ when the fit resumes.
    numerics = replace(settings, budget=GramBudget())
    has_fingerprint = data.fingerprint is not None
    files = Checkpoint.open(
        location,
        (Ballot, Moments, Summary),
        data.fingerprint,
        numerics,
        split,
        groups,
        summarises,
    )
    ballots = tasks(
        "local-fit",
        Call(_fit, files, has_fingerprint, groups, settings, summarises),
        shards,
        range(len(shards)),
    )
    if not has_fingerprint:
        return shards, ballots
    files.fs.invalidate_cache()
    shards, present = list(shards), set(files.fs.ls(files.folder, detail=False))
    for number in range(len(shards)):
        name = f"{number}.shard"
        ballot = files.load(name) if files.path(name) in present else None
        if ballot is not None and (ballot.moments.scatter.ndim == 2 or not as_moments):
            (ballots[number],) = tasks("resume", Call(_stored_ballot, files), [name])
            if as_moments:
                (shards[number],) = tasks("resume", Call(_stored_moments, files), [name])
    return shards, ballots


def _stored(name: str, files: Checkpoint) -> Ballot:
    files.require_shared()
    if (ballot := files.load(name)) is None:
        raise InputError(f"{files.path(name)} was removed or damaged during the fit. Run it again.")
    return ballot


def _stored_ballot(name: str, files: Checkpoint) -> Ballot:
    ballot = _stored(name, files)
    return replace(ballot, moments=ballot.moments.diagonal())


def _stored_moments(name: str, files: Checkpoint) -> Moments:
    return _stored(name, files).moments


def _fit(
    shard: Shard,
    number: int,
    files: Checkpoint,
    has_fingerprint: bool,
    groups: Groups,
    settings: SolverSettings,
    summarises: bool,
) -> Ballot:
    """Fit a shard and save its ballot, under its number or else under the hash of its contents.

    A ballot that is saved under a hash can only be looked for here, once the shard has been read.
    """
    files.require_shared()
    shard = loaded(shard)
    name = f"{number if has_fingerprint else digest(shard)}.shard"
    if has_fingerprint or (ballot := files.load(name)) is None:
        ballot = local_fit(shard, groups, settings, summarises)
        files.save(
            name,
            replace(ballot, moments=shard)
            if has_fingerprint and isinstance(shard, Moments)
            else ballot,
        )
    return ballot
