"""What the plots share: their size, their colours, and text that shows as typed."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ...errors import InputError
from ..groups import printable

SIZE = (7.0, 4.8)
# The most names along an axis, and the most characters of a name.
MAX_NAMES = 30
MAX_CHARACTERS = 36

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, RED, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
PALETTE = (BLUE, RED, GREEN, ORANGE, "#cc79a7", "#56b4e9", "#6a3d9a", "#7f6000")
PALE_BLUE, GREY, FAINT = "#a6cbe3", "#a0a0a0", "#f0f0f0"

# Matplotlib would otherwise read $x$ as a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, title: str) -> Axes:
    """Give ``ax`` a title and the common style, and return it. None makes a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=SIZE, layout="constrained")
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, or None; got {type(ax).__name__}.")
    ax.set_title(title, fontsize="medium", **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(name: object, width: int = MAX_CHARACTERS) -> str:
    """Cut a long name to ``width`` in the middle, since names mostly differ at the ends."""
    text = printable(name)
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"


def name_ticks(
    axis: Axis, names: Sequence[object], places: Sequence[float] = (), **style: Any
) -> None:
    """Label an axis with names, at ``places`` or else at 0, 1, 2 and so on."""
    size = "small" if len(names) <= 18 else "x-small"
    axis.set_ticks(
        places or range(len(names)), [*map(short, names)], fontsize=size, **LITERAL, **style
    )
    axis.set_tick_params(length=0)


def legend(ax: Axes, entries: Iterable[tuple[Artist, str]], **placing: Any) -> None:
    """Add a legend from pairs of an artist and its name, which is shown as typed."""
    handles, names = zip(*entries, strict=True)
    # The names are set afterwards, as Matplotlib drops those that start with an underscore.
    drawn = ax.legend(handles, [" "] * len(names), fontsize="small", edgecolor="none", **placing)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)
    drawn.get_title().set(fontsize="small", **LITERAL)


def remark(ax: Axes, text: str, x: float = 0.5) -> None:
    """Say in the middle of a plot why it is empty."""
    ax.text(x, 0.6, text, transform=ax.transAxes, ha="center", va="center", color="dimgrey")


def falling_alphas(ax: Axes) -> None:
    """Make the horizontal axis a logarithmic one of alpha, which falls to the right."""
    ax.set_xscale("log")
    ax.autoscale_view()
    ax.xaxis.set_inverted(True)
    decades = np.ptp(np.log10(ax.get_xlim()))
    steps = (1,) if decades > 2.5 else (1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 5, 7)
    ax.xaxis.set_major_locator(LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel("alpha (the penalty weakens to the right)")


def mark_alpha(ax: Axes, alpha: float) -> tuple[Artist, str]:
    """Draw a dashed line at the chosen alpha, and return its legend entry."""
    colour = ax.xaxis.label.get_color()
    return ax.axvline(alpha, color=colour, linestyle="--", linewidth=1), f"alpha = {alpha:.3g}"


def key(colour: str) -> Line2D:
    """Return a line of this colour for a legend."""
    return Line2D([], [], color=colour)


def ratio_ticks(axis: Axis) -> None:
    """Label an axis of logarithms with round ratios."""
    low, high = np.exp(np.clip(sorted(axis.get_view_interval()), -30, 30))
    if high < 3 * low:
        ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        steps = (1, 1.5, 2, 3, 5, 7) if high < 15 * low else (1, 2, 5) if high < 500 * low else (1,)
        ticks = np.asarray(LogLocator(subs=steps, numticks=12).tick_values(low, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    axis.set_ticks(np.log(ticks), [f"×{tick:.6g}" for tick in ticks])
