"""The design that a pipeline's data or simulation stands for, and its store."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import xarray as xr

from ...datasets import simulate
from ...errors import DataWarning, InputError, list_some
from ...genotypes.cohorts import is_genotypes
from ...genotypes.design import open_genotypes
from ...genotypes.phenotypes import open_phenotypes
from ...inputs.design import Design, as_listed, regrouped
from ...inputs.grids import coordinates_in, grid_table
from ...inputs.ingest import Storage, write_design
from ...inputs.labelled_arrays import open_arrays, open_grid
from ...inputs.reading import read_training
from ...inputs.tables import fit_design
from ...parallel.spill import kept
from ...stores.models import Schema
from ...tables import ReadOptions, Table, open_table
from ...tables.options import option
from ...tables.sources import is_table
from ...terms.spec import ROLES, VECTOR_OF, TableSpec, columns_by_role, role_columns
from .spec import DataSpec, GenotypeSpec, ModelSpec, SimulationSpec, StoreSpec


@contextmanager
def design_to_fit(
    source: DataSpec, model: ModelSpec, table: Table | None, *, is_reused: bool
) -> Iterator[Design]:
    """Yield the design of a source, as the method of ``model`` takes it.

    ``table`` is the source if that is open already, so that a query is not run again.

    An additive model's codes are small, so they are kept if the design ``is_reused`` after the fit.
    """
    if not model.is_additive:
        yield design_from(source, model.classifies, table=table)
        return
    if is_table(source.location) or open_grid(source.path) is not None:
        design = design_from(source, model.classifies, is_additive=True, table=table)
    else:
        stored = design_from(source.model_copy(update={"terms": (), "missing": "error"}))
        design = read_training(stored, terms=source.terms, missing=source.missing, is_additive=True)
    if not is_reused:
        yield design
        return
    with kept(design.rows) as rows:
        yield replace(design, rows=rows)


def design_from(
    source: DataSpec | SimulationSpec,
    classifies: bool | None = None,
    is_additive: bool = False,
    table: Table | None = None,
) -> Design:
    """Return the lazy design of a table, a store, arrays or a simulation.

    ``classifies`` says whether the family takes labels, and is None if no family was chosen. A
    simulated design names its ``true_groups`` in its attributes.
    """
    if isinstance(source, SimulationSpec):
        return _simulated(source)
    groups = as_listed(source.groups, source.skip_unknown)
    if is_genotypes(source.path):
        return _from_genotypes(source, groups, classifies)
    if source.genotype_options:
        raise InputError(f"{list_some(source.genotype_options)} can apply only to genotypes.")
    if (grid := open_grid(source.path)) is not None:
        if options := source.read_options.model_dump(exclude_none=True):
            raise InputError(f"{source.path[0]} is a grid, so {list_some(options)} cannot apply.")
        columns = [*coordinates_in(source.terms, grid), *source.use, *role_columns(source)]
        table = grid_table(grid, {}, columns)[0]
        source = (
            source.model_copy(update={"missing": "drop"}) if source.missing == "error" else source
        )
    elif not is_table(source.location):
        return _from_arrays(source, groups)
    table = table or open_table(source.location, source.read_options)
    if source.target is None:
        raise InputError(
            f"Name the column to predict with {option('target', 'NAME')}. {table.name} has the "
            f"columns {list_some(table.columns, 30)}."
        )
    return fit_design(table, source.table_spec, groups, {}, classifies, is_additive)


def table_of(source: DataSpec | SimulationSpec, purpose: str) -> Table:
    """Open a source that must be a table, because a ``purpose`` needs its raw columns."""
    if isinstance(source, SimulationSpec) or not is_table(source.location):
        raise InputError(f"{purpose} needs the raw columns of a table, but the data is no table.")
    return open_table(source.location, source.read_options)


def _from_genotypes(source: DataSpec, groups: Any, classifies: bool | None) -> Design:
    usable = {"path", "target", "event", "groups", "skip_unknown", "unit"}
    usable |= {*GenotypeSpec.model_fields, *ReadOptions.model_fields} - {"shard_by_file"}
    if unusable := source.model_dump(exclude=usable, exclude_defaults=True):
        raise InputError(
            f"{source.path[0]} holds genotypes, so {list_some(unusable)} cannot apply."
        )
    if not source.responses or source.phenotypes is None:
        raise InputError("Name the outcome with --target, and its table with --phenotypes.")
    if source.unit not in (None, "FID"):
        raise InputError("The only --unit (unit) of genotypes is FID, the family in the .fam file.")
    options = source.genotype_options
    options["phenotypes"] = open_phenotypes(source.phenotypes, source.read_options)
    opened = open_genotypes(source.path, target=source.responses, **options)
    if classifies is None and opened["y"].ndim == 1 and set(opened["y"].values) == {1, 2}:
        message = "The target holds only 1 and 2. For cases and controls, add --family binomial."
        warnings.warn(message, DataWarning, stacklevel=2)
    design = read_training(opened, groups=groups, unit=source.unit)
    return replace(design, attrs={"event": source.event})


def _simulated(source: SimulationSpec) -> Design:
    drawn = simulate(
        source.scenario, source.rows, seed=source.seed, scaling=source.scaling, lazy=True
    )
    design = read_training(drawn.X, drawn.y)
    names = [f"x{number}" for number in range(1, drawn.X.shape[1] + 1)]
    attrs = {"simulation": source.model_dump(), "true_groups": drawn.true_groups}
    return Design(
        replace(design.rows, feature_names=names),
        Schema(len(names), names),
        drawn.groups,
        (),
        attrs,
    )


def _from_arrays(source: DataSpec, groups: Any) -> Design:
    """Open a design store, another tool's Zarr group, or an X with its vectors in other files."""
    if len(source.path) != 1:
        raise InputError(f"Several paths must all be tables, but got {list_some(source.path)}.")
    (path,) = source.path
    roles = columns_by_role(source)
    named = {VECTOR_OF[role]: name for role, name in roles}
    has_several_targets = len(source.responses) > 1
    X = open_arrays(path, {"y": "y"} | ({} if has_several_targets else named))
    unusable = source.model_dump(
        exclude={"path", "groups", "skip_unknown", "missing", *ROLES}, exclude_defaults=True
    )
    if unusable:
        raise InputError(f"{path} is not a table, so {list_some(unusable)} cannot apply to it.")
    if isinstance(X, xr.Dataset):
        design = read_training(X, missing=source.missing)
        if design.row is not None:
            _require_stored_roles(design, roles, path)
    elif not has_several_targets:
        if source.target is None:
            raise InputError(f"{path} holds only X. Give the path of the array y with --target.")
        vectors = {name: open_arrays(location) for name, location in named.items()}
        if any(isinstance(vector, xr.Dataset) for vector in vectors.values()):
            raise InputError(
                f"With the array {path}, the target must be an array too, not a group."
            )
        design = read_training(X, **vectors, missing=source.missing)
    if has_several_targets and (not isinstance(X, xr.Dataset) or design.row is None):
        raise InputError(
            f"{path} is not a table, so --target must name one array, which may have several "
            "columns."
        )
    return design if groups is None else regrouped(design, groups, design.schema.encoding)


def _require_stored_roles(design: Design, roles: list[tuple[str, str]], path: str) -> None:
    """Refuse a role, such as a target, that differs from the one in the design store."""
    stored = columns_by_role(design.schema.encoding.spec if design.schema.encoding else TableSpec())
    for role, name in roles:
        vector = VECTOR_OF[role]
        if vector not in design.rows.vectors or (name != vector and (role, name) not in stored):
            raise InputError(
                f"{path} is a design store, whose {role} was settled when it was written; "
                f"it cannot be {name!r}."
            )


def store_design(design: Design, store: StoreSpec, *, overwrite: bool = False) -> None:
    """Write a design to the store that a ``[store]`` table describes."""
    storage = store.model_dump(include=set(Storage.model_fields))
    write_design(store.path, design, random_state=store.seed or 0, overwrite=overwrite, **storage)
