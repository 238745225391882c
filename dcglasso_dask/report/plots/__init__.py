"""The plots of a fit. Each draws on ``ax``, or on a new pyplot figure, and returns the axes."""

from .coefficients import plot_coefficients
from .effect import plot_effect
from .importance import plot_importance
from .path import plot_criterion, plot_path
from .votes import plot_votes

__all__ = [
    "plot_coefficients",
    "plot_criterion",
    "plot_effect",
    "plot_importance",
    "plot_path",
    "plot_votes",
]
