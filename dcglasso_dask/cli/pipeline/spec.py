"""The tables of a pipeline file, and the estimator that its ``[model]`` table stands for."""

from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    Field,
    StrictBool,
    create_model,
    field_validator,
    model_serializer,
    model_validator,
)

from ...core.parameter_table import PARAMETERS
from ...core.settings import Count, Seed, Strict, Text, one_of
from ...datasets import SCALINGS, SCENARIOS
from ...errors import InputError, list_some
from ...estimators import estimator_for
from ...estimators.parameters import CROSS_VALIDATED, ModelSettings, pydantic_fields
from ...estimators.response import family_for
from ...estimators.simplification import Simplicity
from ...families import FAMILIES, FAMILIES_WITH, get_family
from ...families.base import Family
from ...genotypes.cohorts import is_genotypes
from ...inputs.design import Design
from ...inputs.ingest import Storage
from ...tables import ReadOptions
from ...terms import TableSpec
from .cluster import ClusterSpec
from .conditions import Condition

# The version of the format of pipeline files.
FORMAT = 1

_Source = TypeVar("_Source")
_FamilyName: Any = Literal[*FAMILIES]
_ModelFields: Any = create_model(
    "_ModelFields",
    __base__=ModelSettings,
    family=(_FamilyName | None, None),
    **pydantic_fields(row for row in PARAMETERS.values() if not row.checked_in_python),
)


class ModelSpec(_ModelFields):
    """The ``[model]`` table of a pipeline file, or the model flags of ``dcglasso fit``.

    The fields are ``family`` and the keys of `PARAMETERS`. A field that is None takes the
    estimator's default.
    """

    @property
    def chosen_method(self) -> str:
        """The method that was given, or else the family's default."""
        return self.method or ("exact" if self.family == "poisson" else "dc")

    @property
    def classifies(self) -> bool | None:
        """Whether the family takes labels. None if the data is to decide the family."""
        return None if self.family is None else get_family(self.family).classifies

    @property
    def _is_random(self) -> bool:
        """Whether the fit may draw random folds, shards or a sample, and so uses the seed."""
        return self._validates or (self.chosen_method != "exact" and self.shuffle is not False)

    @property
    def _validates(self) -> bool:
        return self.alpha in CROSS_VALIDATED or self.criterion == "cv"

    def _keeps_stored_order(self, design: Design) -> bool:
        """Tell whether the shards follow the order of a store that is shuffled already."""
        return self.chosen_method == "dc" and design.rows.shuffled

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        """Refuse any setting that would have no effect on this fit."""
        for name, families in FAMILIES_WITH.items():
            if getattr(self, name) is not None and self.family not in families:
                takers = (f'--family {family} (family="{family}")' for family in families)
                flag = PARAMETERS[name].flag.name
                raise ValueError(f"{flag} ({name}) applies only to {' or '.join(takers)}.")
        for name, parameter in PARAMETERS.items():
            if getattr(self, name) is not None and self.chosen_method not in parameter.methods:
                takers = (f'--method {method} (method="{method}")' for method in parameter.methods)
                raise ValueError(
                    f"{parameter.flag.name} ({name}) applies only to {' or '.join(takers)}, and "
                    f"this fit's method is {self.chosen_method}."
                )
        if self.folds is not None and self.alpha not in CROSS_VALIDATED:
            raise ValueError(
                '--folds (folds) counts the folds of --alpha cv (alpha="cv"). Add that.'
            )
        if self.seed is not None and not self._is_random:
            raise ValueError(
                "--seed (seed) sets the random shards, or the folds of --alpha cv. This fit has "
                "neither."
            )
        if self.refine and self.combine == "average":
            raise ValueError(
                "--refine (refine) ends on the pooled refit. Leave out --combine average (combine)."
            )
        return self

    @property
    def is_additive(self) -> bool:
        return self.chosen_method == "gam"

    def with_its_defaults(self, source: "_Source") -> "_Source":
        """Return the data's settings as this method takes them, or refuse those it cannot."""
        if self.is_additive and isinstance(source, DataSpec) and is_genotypes(source.path):
            raise InputError("--method gam does not take genotypes. Use --method exact.")
        if not (self.is_additive and isinstance(source, DataSpec)):
            return source
        if source.groups or source.skip_unknown:
            raise InputError("--groups (groups) does not apply: in --method gam each term is one.")
        if "missing" in source.model_fields_set:
            return source
        return source.model_copy(update={"missing": "indicate"})

    def estimator(self, design: Design) -> Any:
        """Return an unfitted estimator for a design.

        Unless a family is given, a target of labels makes it a classifier, and an event column a
        Cox model.
        """
        if self.seed is not None and self._keeps_stored_order(design):
            raise InputError(
                "--seed (seed) cannot change the shards of a store that was shuffled when it was "
                "written. Give the seed when you write the store, or write it with --no-shuffle."
            )
        if design.rows.fold is not None and self.folds is not None:
            raise InputError("--folds (folds) counts random folds, but the data has its own.")
        if design.rows.fold is not None and not self._validates and design.row is None:
            raise InputError(
                "--fold (fold) is for cross-validation. Add --method exact --alpha cv."
            )
        settings = self.model_dump(exclude={"family", "method"}, exclude_none=True)
        parameters = {PARAMETERS[name].python_name: value for name, value in settings.items()}
        family = self._family_for(design)
        if not family.has_intercept and parameters.pop("fit_intercept", None) is not None:
            raise InputError(
                f"--no-intercept (fit_intercept) does not apply: the {family.name} family has none."
            )
        return estimator_for(family, self.chosen_method, **parameters)

    def resolved(self, model: Any, design: Design) -> "ModelSpec":
        """Return these settings with the defaults and automatic choices of a fitted model."""
        parameters = model.get_params()
        settings = {key: parameters.get(row.python_name) for key, row in PARAMETERS.items()}
        settings |= {name: model.result_.attrs[name] for name in ("family", "method")}
        is_split = settings["method"] == "dc" and design.rows.shard is None
        # The automatic number of shards depends on the cluster, and the result depends on it.
        settings["shards"] = int(model.n_shards_) if is_split else None
        for name, families in FAMILIES_WITH.items():
            if settings["family"] not in families:
                settings[name] = None
        if settings["refine"]:
            settings["combine"] = "pooled"
        if settings["alpha"] not in CROSS_VALIDATED or design.rows.fold is not None:
            settings["folds"] = None
        has_sites = design.rows.shard is not None and not self._validates
        if not self._is_random or self._keeps_stored_order(design) or has_sites:
            settings["seed"] = None
        return ModelSpec(**settings)

    def _family_for(self, design: Design) -> Family:
        """Return the family that was given or that the design implies, if it suits the target."""
        classes, encoding = design.schema.classes, design.schema.encoding
        has_event = (encoding.spec.event if encoding else design.attrs.get("event")) is not None
        implied = "cox" if has_event else "binomial" if classes else "gaussian"
        family = get_family(self.family or implied)
        if has_event and family.name != implied:
            raise InputError(f"--event (event) goes with --family cox, and not {family.name}.")
        if classes and not family.classifies:
            raise InputError(
                f"The target holds the labels {list_some(classes)}, but the {family.name} family "
                "needs numbers. Leave out --family (family)."
            )
        return family if classes else family_for(design, family)


class GenotypeSpec(BaseModel):
    """The arguments of `open_genotypes`, beside the path and the target."""

    phenotypes: Text | None = None
    covariates: tuple[Text, ...] = ()
    genes: Text | None = None
    min_maf: Annotated[float, Field(strict=True, ge=0, le=0.5)] | None = None
    max_missing: Annotated[float, Field(strict=True, ge=0, le=1)] | None = None


class DataSpec(TableSpec, ReadOptions, GenotypeSpec):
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
        """The paths that are read, which no output may replace."""
        return [*self.path, *filter(None, [self.groups, self.phenotypes, self.genes])]

    @property
    def table_spec(self) -> TableSpec:
        return TableSpec(**self._given(TableSpec))

    @property
    def read_options(self) -> ReadOptions:
        return ReadOptions(**self._given(ReadOptions))

    @property
    def genotype_options(self) -> dict[str, Any]:
        return self._given(GenotypeSpec)

    def _given(self, part: type[BaseModel]) -> dict[str, Any]:
        """Return the fields of the base class ``part`` that differ from their defaults."""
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
    """The rows that the fit does not see, and is judged on: a share, or those ``where`` says."""

    fraction: Annotated[float, Field(strict=True, gt=0, lt=1)] = 0.2
    seed: Seed = 0
    stratify: StrictBool = False
    where: Text | None = None

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.where is not None:
            Condition.parse(self.where)
            if others := sorted(self.model_fields_set - {"where"}):
                raise ValueError(f"where names the rows, so {list_some(others)} cannot apply.")
        return self

    @model_serializer(mode="wrap")
    def _without_idle_defaults(self, serialise: Any) -> Any:
        return serialise(self) if self.where is None else {"where": self.where}


class AdjustSpec(Strict):
    """The relativities to fix, by column and level."""

    fixed: Annotated[
        dict[str, dict[str, Annotated[float, Field(strict=True)]]], Field(min_length=1)
    ]


class MultiplySpec(Strict):
    """The saved model that the run's model is multiplied by."""

    by: Text


class ValidateSpec(Strict):
    """The columns to break the totals down by, and a saved model to compare with."""

    by: tuple[Text, ...] = ()
    against: Text | None = None

    @field_validator("by", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value


class StudySpec(Strict):
    """The tests to make after the fit, and the times at which to judge survival curves."""

    fdr: Annotated[float, Field(strict=True, gt=0, lt=1)] | None = None
    check_hazards: StrictBool = False
    times: tuple[Annotated[float, Field(strict=True, allow_inf_nan=False)], ...] = ()


class UpdateSpec(Strict):
    """The saved model that takes the run's rows as further shards, in the place of a fit."""

    of: Text


class OutputSpec(Strict):
    """Where a run's results go, and in which form."""

    folder: Text
    title: str | None = None
    predictions: Literal["csv", "tsv", "parquet", "zarr"] = "csv"
    performance_report: StrictBool = False
    explain: StrictBool | None = None
    reasons: Count | None = None
    export: tuple[Literal["sql", "py", "xlsx", "json", "score"], ...] | None = None
    dialect: Literal["postgresql", "duckdb", "sqlite"] | None = None
    table: Text | None = None

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if (self.dialect or self.table) and "sql" not in (self.export or ()):
            raise ValueError('dialect and table apply only with export = ["sql"].')
        return self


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
    """The tables that a `Recipe` and a `Pipeline` share."""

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
    simplify: Simplicity | None = None
    adjust: AdjustSpec | None = None
    # A pydantic model has a method called validate.
    validation: ValidateSpec | None = Field(None, alias="validate")
    multiply: MultiplySpec | None = None
    study: StudySpec | None = None
    update: UpdateSpec | None = None
    output: OutputSpec

    @model_validator(mode="after")
    def _can_profile(self) -> Self:
        if self.output.performance_report and self.cluster == ClusterSpec():
            raise ValueError(
                "output.performance_report needs a cluster. Set workers or scheduler in [cluster]."
            )
        return self

    @model_validator(mode="after")
    def _an_update_has_its_settings(self) -> Self:
        if self.update is None:
            return self
        tables = {"simulation", "holdout", "simplify", "adjust", "study"} & self.model_fields_set
        tables |= {"model"} if self.model != ModelSpec() else set()
        of_data = (
            self.data.table_spec.model_fields_set - {"target", "shard"} if self.data else set()
        )
        of_data |= {"groups"} if self.data and self.data.groups else set()
        if idle := [*sorted(tables), *(f"data.{name}" for name in sorted(of_data))]:
            raise ValueError(
                f"An update keeps its model's settings, so {list_some(idle)} cannot apply."
            )
        return self

    @property
    def inputs(self) -> list[str]:
        models: list[Any] = [
            self.validation and self.validation.against,
            self.multiply and self.multiply.by,
        ]
        models.append(self.update and self.update.of)
        return [*super().inputs, *filter(None, [self.model.checkpoint, *models])]
