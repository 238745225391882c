"""The settings of a fit, as flags or as a pipeline's ``[model]`` table, and their estimator."""

from typing import Annotated, Any, Literal, Self

from pydantic import StrictBool, model_validator

from ..errors import InputError, list_some
from ..estimators import estimator_for
from ..estimators.parameters import CROSS_VALIDATED, PARAMETER_OF, ModelSettings, Weight
from ..estimators.response import family_for
from ..families import FAMILIES_WITH, get_family
from ..families.base import Family
from ..inputs.design import Design
from ..validation import Seed, one_of

_METHOD_OF = {
    **dict.fromkeys(("shards", "shuffle", "criterion", "vote_threshold", "overlap_vote"), "dc"),
    **dict.fromkeys(("combine", "refine"), "dc"),
    **dict.fromkeys(("alpha", "folds", "l1_ratio"), "exact"),
}
_FLAG_OF = {"shuffle": "--no-shuffle"}


class ModelSpec(ModelSettings):
    """Whatever is left as ``None`` takes the estimator's default."""

    family: (
        Literal[
            "gaussian", "binomial", "multinomial", "poisson", "gamma", "tweedie",
            "negative_binomial", "cox",
        ]
        | None
    ) = None  # fmt: skip
    method: Literal["dc", "exact"] | None = None

    group_weights: Annotated[
        Weight | dict[str, Weight] | None,
        one_of("a number of at least 0, or such a number for each group named"),
    ] = None
    positive: Annotated[
        StrictBool | list[str] | None, one_of("true, false or a list of groups")
    ] = None
    seed: Seed | None = None

    @property
    def chosen_method(self) -> str:
        return self.method or ("exact" if self.family == "poisson" else "dc")

    @property
    def classifies(self) -> bool | None:
        return None if self.family is None else get_family(self.family).classifies

    @property
    def _is_random(self) -> bool:
        return self._validates or (self.chosen_method == "dc" and self.shuffle is not False)

    @property
    def _validates(self) -> bool:
        return self.alpha in CROSS_VALIDATED or self.criterion == "cv"

    def _keeps_stored_order(self, design: Design) -> bool:
        return self.chosen_method == "dc" and design.rows.shuffled

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        for name, families in FAMILIES_WITH.items():
            if getattr(self, name) is not None and self.family not in families:
                takers = (f'--family {family} (family="{family}")' for family in families)
                flag = f"--{name.replace('_', '-')}"
                raise ValueError(f"{flag} ({name}) applies only to {' or '.join(takers)}.")
        for name, method in _METHOD_OF.items():
            if getattr(self, name) is not None and method != self.chosen_method:
                flag = _FLAG_OF.get(name, f"--{name.replace('_', '-')}")
                raise ValueError(
                    f'{flag} ({name}) applies only to --method {method} (method="{method}"), '
                    f"and this fit's method is {self.chosen_method}."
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

    def estimator(self, design: Design) -> Any:
        """An unfitted estimator. Labels make it a classifier, and an event a Cox model."""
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
        parameters = {PARAMETER_OF.get(name, name): value for name, value in settings.items()}
        family = self._family_for(design)
        if not family.separable and parameters.pop("fit_intercept", None) is not None:
            raise InputError(
                f"--no-intercept (fit_intercept) does not apply: the {family.name} family has none."
            )
        return estimator_for(family, self.chosen_method, **parameters)

    def resolved(self, model: Any, design: Design) -> "ModelSpec":
        """These settings with every default and automatic choice as a fitted model has them."""
        parameters = model.get_params()
        settings = {name: parameters.get(PARAMETER_OF.get(name, name)) for name in dict(self)}
        settings |= {name: model.result_.attrs[name] for name in ("family", "method")}
        # The automatic number of shards depends on the cluster, and the result depends on it.
        settings["shards"] = int(model.n_shards_) if settings["method"] == "dc" else None
        for name, families in FAMILIES_WITH.items():
            if settings["family"] not in families:
                settings[name] = None
        if settings["refine"]:
            settings["combine"] = "pooled"
        if settings["alpha"] not in CROSS_VALIDATED or design.rows.fold is not None:
            settings["folds"] = None
        if not self._is_random or self._keeps_stored_order(design):
            settings["seed"] = None
        return ModelSpec(**settings)

    def _family_for(self, design: Design) -> Family:
        classes, encoding = design.schema.classes, design.schema.encoding
        has_event = encoding is not None and encoding.spec.event is not None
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
