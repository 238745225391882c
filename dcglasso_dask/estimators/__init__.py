"""The scikit-learn estimators: they validate, call `methods`, and label the result."""

from .additive import CoxGAM, GAMClassifier, GAMRegressor
from .divide_and_conquer import DCCoxGroupLasso, DCGLMGroupLasso, DCGroupLasso, DCLogisticGroupLasso
from .exact import CoxGroupLasso, GLMGroupLasso, GroupLasso, LogisticGroupLasso, PoissonGroupLasso
from .path import group_lasso_path
from .product import multiply
from .registry import estimator_for, load_model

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
    "estimator_for",
    "group_lasso_path",
    "load_model",
    "multiply",
]
