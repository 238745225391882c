"""The tables of a pipeline file."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, StrictBool, field_validator, model_validator

from ..datasets import SCALINGS, SCENARIOS
from ..errors import list_some
from ..inputs.ingest import Storage
from ..tables import ReadOptions
from ..terms import TableSpec
from ..validation import Count, Seed, Strict, Text, one_of
from .cluster import ClusterSpec
from .model_spec import ModelSpec

FORMAT = 1


class DataSpec(TableSpec, ReadOptions):
    """Where the rows are, how to read them, and what their columns mean."""

    path: Annotated[
        Annotated[tuple[Text, ...], Field(min_length=1)], one_of("a path or a list of paths")
    ]
    groups: Text | None = None
    skip_unknown: StrictBool = False

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value

    @property
    def location(self) -> str | list[str]:
        return self.path[0] if len(self.path) == 1 else list(self.path)

    @property
    def inputs(self) -> list[str]:
        return [*self.path, *filter(None, [self.groups])]

    @property
    def table_spec(self) -> TableSpec:
        return TableSpec(**self._given(TableSpec))

    @property
    def read_options(self) -> ReadOptions:
        return ReadOptions(**self._given(ReadOptions))

    def _given(self, part: type[BaseModel]) -> dict[str, Any]:
        return self.model_dump(include=set(part.model_fields), exclude_defaults=True)


class SimulationSpec(Strict):
    """One of the paper's simulated data sets."""

    scenario: int | str = 1
    rows: Count = 20_000
    scaling: str = SCALINGS[0]
    seed: Seed = 0

    @field_validator("scenario", "scaling", mode="before")
    @classmethod
    def _known(cls, given: object, info: Any) -> int | str:
        allowed = SCENARIOS if info.field_name == "scenario" else SCALINGS
        by_name = {str(name): name for name in allowed}
        if str(given) not in by_name:
            raise ValueError(f"must be one of {list_some(allowed)}; got {given!r}.")
        return by_name[str(given)]

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.scenario == "overlap" and self.scaling != SCALINGS[0]:
            raise ValueError("--scaling (scaling) does not apply to the overlap scenario.")
        return self


class HoldoutSpec(Strict):
    """The share of the rows that the fit does not see, and is judged on."""

    fraction: Annotated[float, Field(strict=True, gt=0, lt=1)] = 0.2
    seed: Seed = 0
    stratify: StrictBool = False


class OutputSpec(Strict):
    folder: Text
    title: str | None = None
    predictions: Literal["csv", "tsv", "parquet", "zarr"] = "csv"
    performance_report: StrictBool = False


class StoreSpec(Storage):
    """A design store to write."""

    path: Text
    seed: Seed | None = None

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.seed is not None and not self.shuffle:
            raise ValueError("--seed (seed) has no effect with --no-shuffle (shuffle=false).")
        return self


class _Job(Strict):
    format: Literal[1] = 1
    data: DataSpec | None = None
    simulation: SimulationSpec | None = None
    cluster: ClusterSpec = ClusterSpec()

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.data is None) == (self.simulation is None):
            raise ValueError("The file needs either a [data] or a [simulation] table.")
        return self

    @property
    def source(self) -> DataSpec | SimulationSpec:
        source = self.data or self.simulation
        assert source is not None
        return source

    @property
    def inputs(self) -> list[str]:
        return self.data.inputs if self.data else []


class Recipe(_Job):
    """Data to keep as a design store."""

    store: StoreSpec


class Pipeline(_Job):
    """Data to fit a model to, and judge it on."""

    holdout: HoldoutSpec | None = None
    model: ModelSpec = ModelSpec()
    output: OutputSpec

    @model_validator(mode="after")
    def _can_profile(self) -> Self:
        if self.output.performance_report and self.cluster == ClusterSpec():
            raise ValueError(
                "output.performance_report needs a cluster. Set workers or scheduler in [cluster]."
            )
        return self

    @property
    def inputs(self) -> list[str]:
        return [*super().inputs, *filter(None, [self.model.checkpoint])]
