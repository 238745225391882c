"""How much each term moves the prediction."""

import pandas as pd
from matplotlib.axes import Axes

from . import canvas
from .coefficients import draw_dots


def plot_importance(terms: pd.Series, ax: Axes | None = None) -> Axes:
    """Plot the leading ``terms``, which hold each one's importance in falling order."""
    shown = terms.iloc[: canvas.MAX_NAMES]
    is_cut = len(shown) < len(terms)
    ax = canvas.axes(ax, f"The {len(shown)} leading of {len(terms):,} terms" if is_cut else "Terms")
    ax.set_xlabel("standard deviation of what the term adds to the linear predictor")
    if len(shown):
        draw_dots(ax, [*map(str, shown.index)], shown.to_numpy(), None)
    else:
        canvas.remark(ax, "No group was selected.")
    return ax
