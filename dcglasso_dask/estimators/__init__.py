"""The scikit-learn estimators: they validate, call `parallel`, and label the result."""

from .divide_and_conquer import DCGroupLasso, DCLogisticGroupLasso
from .exact import GroupLasso, LogisticGroupLasso, PoissonGroupLasso
from .path import group_lasso_path
from .registry import estimator_for, load_model

__all__ = [
    "DCGroupLasso",
    "DCLogisticGroupLasso",
    "GroupLasso",
    "LogisticGroupLasso",
    "PoissonGroupLasso",
    "estimator_for",
    "group_lasso_path",
    "load_model",
]
