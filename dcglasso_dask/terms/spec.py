"""What the user says about a table's columns."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, field_validator

ROLES = ("target", "weight", "offset")


class TableSpec(BaseModel):
    """The role of each column, and how predictors expand into groups.

    Attributes
    ----------
    target, weight, offset
        The columns of the response, the sample weights and the offset.
    drop
        Columns to leave out. Every other column is a predictor.
    terms
        Expansions such as ``"spline(carat, df=6)"`` or ``"cut:color"``. A column with no term
        of its own is one group: itself if numeric, otherwise a dummy for each level.
    missing
        Whether a missing value is an error, drops its row, or is replaced by the column's mean
        or commonest level.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    target: str | None = None
    weight: str | None = None
    offset: str | None = None
    drop: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    missing: Literal["error", "drop", "impute"] = "error"

    @field_validator("drop", "terms", mode="before")
    @classmethod
    def _allow_one(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value


def roles_of(spec: TableSpec) -> dict[str, str]:
    """The column of each role that the spec fills."""
    return {role: name for role in ROLES if (name := getattr(spec, role)) is not None}
