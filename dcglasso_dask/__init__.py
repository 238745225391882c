"""Group-lasso regression on data larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from .estimators import (
        CoxGAM,
        CoxGroupLasso,
        DCCoxGroupLasso,
        DCGLMGroupLasso,
        DCGroupLasso,
        DCLogisticGroupLasso,
        GAMClassifier,
        GAMRegressor,
        GLMGroupLasso,
        GroupLasso,
        LogisticGroupLasso,
        PoissonGroupLasso,
        group_lasso_path,
        load_model,
        multiply,
    )
    from .genotypes.design import open_genotypes
    from .inputs.ingest import write_design
    from .inputs.labelled_arrays import open_design
    from .inputs.tables import open_table

__all__ = [
    "CoxGAM",
    "CoxGroupLasso",
    "DCCoxGroupLasso",
    "DCGLMGroupLasso",
    "DCGroupLasso",
    "DCLogisticGroupLasso",
    "GAMClassifier",
    "GAMRegressor",
    "GLMGroupLasso",
    "GroupLasso",
    "LogisticGroupLasso",
    "PoissonGroupLasso",
    "__version__",
    "group_lasso_path",
    "load_model",
    "multiply",
    "open_design",
    "open_genotypes",
    "open_table",
    "write_design",
]
_HOMES = {
    "open_design": ".inputs.labelled_arrays",
    "open_genotypes": ".genotypes.design",
    "write_design": ".inputs.ingest",
    "open_table": ".inputs.tables",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `dcglasso --help` does not wait for Dask and Numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".estimators"), __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
