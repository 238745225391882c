"""The tables of an experiment's file."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, create_model, model_validator

from ...core.settings import Count, Seed, Strict, one_of, validated
from ...errors import InputError, list_some

Item = TypeVar("Item")


def _ascending(values: tuple[int, ...]) -> tuple[int, ...]:
    if not values or list(values) != sorted(set(values)):
        raise ValueError(f"must list one or more numbers in rising order; got {list(values)}.")
    return values


Rising = Annotated[tuple[Item, ...], AfterValidator(_ascending)]
Scenario = Annotated[int, Field(strict=True, ge=1, le=6)]
Several = Annotated[int, Field(strict=True, ge=2)]


class Experiment(Strict):
    """The keys that every ``[experiment]`` table has. ``quick`` overrides keys for --quick."""

    kind: str
    seed: Seed = 0
    quick: dict[str, Any] = Field(default_factory=dict)


class Simulated(Experiment):
    """Fits of simulated data of several sizes. Run ``k`` of each size has the seed ``seed + k``."""

    runs: Annotated[
        Count | tuple[Count, ...], one_of("a whole number above 0, or one for each size")
    ]

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """The number of shards and the rows of each."""
        raise NotImplementedError

    @property
    def runs_by_size(self) -> tuple[int, ...]:
        return self.runs if isinstance(self.runs, tuple) else (self.runs,) * len(self.sizes)

    @model_validator(mode="after")
    def _runs_match_sizes(self) -> Self:
        if len(self.runs_by_size) != len(self.sizes):
            raise ValueError(
                f"runs lists {len(self.runs_by_size)} numbers for {len(self.sizes)} sizes."
            )
        return self


class _MoreShards(Simulated):
    shards: Rising[Count]
    shard_rows: Several

    @property
    def sizes(self) -> list[tuple[int, int]]:
        return [(shards, self.shard_rows) for shards in self.shards]


class Cubic(Simulated):
    """An experiment on the paper's scenarios 1 to 6."""

    scenarios: Rising[Scenario]
    scaling: Literal["rms", "norm"] = "rms"


class Performance(_MoreShards, Cubic):
    """More and more shards of the same size."""


class Overlap(_MoreShards):
    """More and more shards of the design whose groups overlap."""


class SampleComplexity(Cubic):
    """The same number of larger and larger shards."""

    shards: Count
    shard_rows: Rising[Several]

    @property
    def sizes(self) -> list[tuple[int, int]]:
        return [(self.shards, rows) for rows in self.shard_rows]


class Memset(Experiment):
    """Each run splits the training sites anew. The pairs count true sites, then false ones."""

    data: str | None = None
    runs: Count
    shards: Rising[Several]
    training: tuple[Count, Count]
    validation: tuple[Count, Count]
    n_alphas: Several
    alpha_min_ratio: Annotated[float, Field(strict=True, gt=0, lt=1)]


KINDS: dict[str, type[Experiment]] = {
    "performance": Performance,
    "sample-complexity": SampleComplexity,
    "overlap": Overlap,
    "memset": Memset,
}


class Output(Strict):
    """The ``[output]`` table of an experiment's file."""

    folder: str | None = None


def read_experiment(document: Mapping[str, Any], *, quick: bool) -> tuple[Experiment, Output]:
    """Validate both settings of a document, and return the one asked for."""
    table = document.get("experiment")
    kind = table.get("kind") if isinstance(table, Mapping) else None
    if not isinstance(table, Mapping) or not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"experiment.kind must be one of {list_some(KINDS)}; got {kind!r}.")
    file_model: Any = create_model(
        "ExperimentFile",
        __base__=Strict,
        format=(Literal[1], ...),
        experiment=(KINDS[kind], ...),
        output=(Output, Output()),
    )
    full = validated(file_model, document)
    changes = full.experiment.quick
    if fixed := changes.keys() & {"kind", "quick"}:
        raise InputError(f"[experiment.quick] cannot set {list_some(sorted(fixed))}.")
    if quick and not changes:
        raise InputError("--quick needs an [experiment.quick] table, and this file has none.")
    try:
        small = validated(file_model, {**document, "experiment": {**table, **changes}})
    except InputError as error:
        raise InputError(f"With the keys of [experiment.quick]: {error}") from None
    return (small if quick else full).experiment, full.output
