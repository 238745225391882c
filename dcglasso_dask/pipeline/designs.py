"""The design that a pipeline's data or simulation stands for, and its store."""

import xarray as xr

from ..datasets import simulate
from ..groups import make_groups
from ..inputs.designs import open_data
from ..inputs.ingest import write_design
from ..stores.labelled import make_design
from ..tables import read_groups
from .spec import DataSpec, SimulationSpec, StoreSpec


def design_from(source: DataSpec | SimulationSpec) -> xr.Dataset:
    """A lazy design. A simulated one names its ``true_groups`` in its attributes."""
    if isinstance(source, DataSpec):
        groups = None if source.groups is None else read_groups(source.groups)
        return open_data(source.location, source.table_spec, source.read_options, groups)
    drawn = simulate(
        source.scenario, source.rows, seed=source.seed, scaling=source.scaling, lazy=True
    )
    n_features = drawn.X.shape[1]
    design = make_design(
        drawn.X,
        drawn.y,
        feature_names=[f"x{number}" for number in range(1, n_features + 1)],
        groups=make_groups(drawn.groups, n_features),
    )
    return design.assign_attrs(simulation=source.model_dump(), true_groups=drawn.true_groups)


def store_design(design: xr.Dataset, store: StoreSpec, *, overwrite: bool = False) -> None:
    write_design(
        store.path,
        design,
        shuffle=store.shuffle,
        random_state=store.seed or 0,
        chunk_rows=store.chunk_rows,
        overwrite=overwrite,
    )
