"""The settings of a fit, as flags or as a pipeline's ``[model]`` table, and their estimator."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from ..errors import InputError
from ..estimators import estimator_for
from ..estimators.parameters import PARAMETER_OF, ModelSettings, Weight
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

    family: Literal["gaussian", "binomial", "poisson"] | None = None
    method: Literal["dc", "exact"] | None = None

    group_weights: Annotated[
        Weight | dict[str, Weight] | None,
        one_of("a number of at least 0, or such a number for each group named"),
    ] = None
    seed: Seed | None = None

    @property
    def chosen_method(self) -> str:
        return self.method or ("exact" if self.family == "poisson" else "dc")

    @property
    def _is_random(self) -> bool:
        return self.shuffle is not False if self.chosen_method == "dc" else self.alpha == "cv"

    def _keeps_stored_order(self, design: Design) -> bool:
        return self.chosen_method == "dc" and design.rows.shuffled

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        if self.family == "poisson" and self.method == "dc":
            raise ValueError(
                'The Poisson family has only the exact method. Leave out --method (method="dc").'
            )
        for name, method in _METHOD_OF.items():
            if getattr(self, name) is not None and method != self.chosen_method:
                flag = _FLAG_OF.get(name, f"--{name.replace('_', '-')}")
                raise ValueError(
                    f'{flag} ({name}) applies only to --method {method} (method="{method}"), '
                    f"and this fit's method is {self.chosen_method}."
                )
        if self.folds is not None and self.alpha != "cv":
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
        """An unfitted estimator. A target of two labels makes it a classifier."""
        if self.seed is not None and self._keeps_stored_order(design):
            raise InputError(
                "--seed (seed) cannot change the shards of a store that was shuffled when it was "
                "written. Give the seed when you write the store, or write it with --no-shuffle."
            )
        settings = self.model_dump(exclude={"family", "method"}, exclude_none=True)
        parameters = {PARAMETER_OF.get(name, name): value for name, value in settings.items()}
        return estimator_for(self._family_for(design.schema.classes), self.chosen_method)(
            **parameters
        )

    def resolved(self, model: Any, design: Design) -> "ModelSpec":
        """These settings with every default and automatic choice as a fitted model has them."""
        parameters = model.get_params()
        settings = {name: parameters.get(PARAMETER_OF.get(name, name)) for name in dict(self)}
        settings |= {name: model.result_.attrs[name] for name in ("family", "method")}
        # The automatic number of shards depends on the cluster, and the result depends on it.
        settings["shards"] = int(model.n_shards_) if settings["method"] == "dc" else None
        if settings["refine"]:
            settings["combine"] = "pooled"
        if settings["alpha"] != "cv":
            settings["folds"] = None
        if not self._is_random or self._keeps_stored_order(design):
            settings["seed"] = None
        return ModelSpec(**settings)

    def _family_for(self, classes: list[Any] | None) -> str:
        if classes is None:
            return self.family or "gaussian"
        if self.family not in (None, "binomial"):
            raise InputError(
                f"The target holds the labels {' and '.join(map(repr, classes))}, but the "
                f"{self.family} family needs numbers. Leave out --family (family)."
            )
        return "binomial"
