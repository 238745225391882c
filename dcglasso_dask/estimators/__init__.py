"""The scikit-learn estimators: they validate, call `methods`, and label the result."""

from .divide_and_conquer import DCCoxGroupLasso, DCGLMGroupLasso, DCGroupLasso, DCLogisticGroupLasso
from .exact import CoxGroupLasso, GLMGroupLasso, GroupLasso, LogisticGroupLasso, PoissonGroupLasso
from .path import group_lasso_path
from .registry import estimator_for, load_model

__all__ = [
    "CoxGroupLasso",
    "DCCoxGroupLasso",
    "DCGLMGroupLasso",
    "DCGroupLasso",
    "DCLogisticGroupLasso",
    "GLMGroupLasso",
    "GroupLasso",
    "LogisticGroupLasso",
    "PoissonGroupLasso",
    "estimator_for",
    "group_lasso_path",
    "load_model",
]
