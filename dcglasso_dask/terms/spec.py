"""What the user says about a table's columns."""

import re
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from ..core.labels import label_of

# The vector that each role's column goes to.
VECTOR_OF = {
    "target": "y", "event": "y", "weight": "weight", "offset": "offset", "exposure": "exposure",
    "strata": "stratum", "unit": "unit", "fold": "fold", "entry": "entry", "shard": "shard",
}  # fmt: skip
ROLES = tuple(VECTOR_OF)
LABEL_ROLES = ("strata", "unit", "shard")
# A column's name that needs no backticks in a term.
PLAIN_NAME = r"[^\s`():,=*+~^]+"


class TableSpec(BaseModel):
    """The role of each column, and how predictors expand into groups.

    Attributes
    ----------
    target, event
        The column of the response, or several; and for a survival time, whether it was observed.
    event_value
        The labels of the event's column that mean an event, where they do not show it.
    weight, offset, exposure, strata, unit, fold, entry, shard
        The columns that stand for these arguments of ``fit``.
    cap
        The largest value that the target counts as, in the fit and when rows are scored.
    use, drop
        The predictors by name or glob, by default all other columns; and those to leave out.
    terms
        Expansions such as ``"spline(carat, df=6)"`` or ``"cut:color"``. A column without a main
        effect here is one group: itself if numeric, otherwise a dummy for each level.
    missing
        Whether a missing value is an error, drops its row, is replaced by the column's mean or
        commonest level, or gets a feature that indicates it.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    target: str | tuple[str, ...] | None = None
    event: str | None = None
    event_value: tuple[str, ...] = ()
    weight: str | None = None
    offset: str | None = None
    exposure: str | None = None
    strata: str | tuple[str, ...] | None = None
    unit: str | None = None
    fold: str | None = None
    entry: str | None = None
    shard: str | None = None
    cap: Annotated[float, Field(strict=True, allow_inf_nan=False)] | None = None
    use: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    missing: Literal["error", "drop", "impute", "indicate"] = "error"

    @field_validator("use", "drop", "terms", mode="before")
    @classmethod
    def _allow_one(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value

    @field_validator("event_value", mode="before")
    @classmethod
    def _as_labels(cls, value: Any) -> Any:
        values = (value,) if isinstance(value, str | Real) else value
        return tuple(map(label_of, values)) if isinstance(values, list | tuple) else values

    @field_validator("target", "strata", mode="before")
    @classmethod
    def _one_is_plain(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) < 2:
            return value[0] if value else None
        return value

    @model_validator(mode="after")
    def _one_time(self) -> Self:
        if self.event is not None and isinstance(self.target, tuple):
            raise ValueError("--event (event) goes with one --target (target), the time.")
        if self.cap is not None and len(self.responses) > 1:
            raise ValueError("--cap (cap) applies to one --target (target) that is a number.")
        return self

    @property
    def responses(self) -> list[str]:
        """The columns of y."""
        return [name for role, name in columns_by_role(self) if VECTOR_OF[role] == "y"]

    @property
    def label_columns(self) -> list[str]:
        """The columns whose cells are labels that only tell rows apart."""
        return [name for role, name in columns_by_role(self) if role in LABEL_ROLES]

    @property
    def event_column(self) -> str | None:
        """The event's column: ``event``, or else the second of two targets."""
        return self.responses[1] if len(self.responses) == 2 else None


def columns_by_role(spec: TableSpec) -> list[tuple[str, str]]:
    """Return a (role, column) pair for each column that has a role, in the order of `ROLES`."""
    given = ((role, getattr(spec, role)) for role in ROLES)
    return [
        (role, name)
        for role, names in given
        if names is not None
        for name in (names if isinstance(names, tuple) else [names])
    ]


def role_columns(spec: TableSpec) -> list[str]:
    """Return the columns that have a role, and so are not predictors."""
    return [name for _, name in columns_by_role(spec)]


def quote(column: str) -> str:
    """Write a column's name as a term must spell it."""
    return column if re.fullmatch(PLAIN_NAME, column) else f"`{column.replace('`', '``')}`"
