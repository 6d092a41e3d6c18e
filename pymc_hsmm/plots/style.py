"""What all figures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

# Okabe and Ito's palette, then Paul Tol's, both safe for colour-blind readers.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
_COLOURS += ["#332288", "#999933", "#882255"]
GREY = "#555555"

Panels = Axes | Sequence[Axes] | np.ndarray | None


def colour(state: int) -> str:
    """Return the one colour of a state."""
    return _COLOURS[state % len(_COLOURS)]


def text(label: Any) -> str:
    """Keep a user's label from being read as mathematics."""
    return str(label).replace("$", r"\$")


def state_label(name: Any) -> str:
    """Name a state in a legend or title."""
    return text(name).lstrip("_") if isinstance(name, str) else f"state {name}"


def panels(
    ax: Panels, n: int, columns: int, size: tuple[float, float], **options: Any
) -> np.ndarray:
    """Return `n` axes: the user's, or a new grid whose panels have this size."""
    if ax is not None:
        axes = np.array(ax, object).ravel()
        if len(axes) not in (1, n):
            raise ValueError(f"This plot takes one axis or {n}, not {len(axes)}.")
        return axes
    columns = min(columns, n)
    rows = -(-n // columns)
    figsize = (size[0] * columns, size[1] * rows)
    axes = plt.subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options
    )[1]
    for spare in axes.flat[n:]:
        spare.remove()
    for used in axes.flat[:n]:
        used.spines[["top", "right"]].set_visible(False)
    return axes.ravel()[:n]


def time_values(index: pd.Index) -> pd.Index:
    """Return labels that can be an axis: local clock time, numbers, or else step numbers."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not index.is_monotonic_increasing or index.dtype.kind not in "iufM":
        return pd.RangeIndex(len(index), name="step")
    return index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index


def mark_sequences(
    ax: Axes, time: pd.Index, starts: np.ndarray, names: Sequence[str], most: int = 40
) -> None:
    """Part the sequences by lines, and name them, or `most` of them, along the top.

    `starts` count from the first of these `time` labels, so an earlier sequence's is negative.
    """
    ends = np.r_[starts[1:], len(time)]
    shown = np.flatnonzero((ends > 0) & (starts < len(time)) & (len(names) > 1))
    for k in shown[:: -(-len(shown) // most) or 1]:
        at = time[max(starts[k], 0)]
        if starts[k] > 0:
            ax.axvline(at, color=GREY, lw=0.6)
        ax.annotate(
            text(names[k]),
            (at, 1),
            (2, -2),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            rotation=90 if len(shown) > most / 8 else 0,
            va="top",
            fontsize="x-small",
            bbox={"facecolor": "white", "alpha": 0.75, "lw": 0, "pad": 1},
        )


def label_time(ax: Axes, time: pd.Index) -> None:
    """Format the horizontal axis for these labels."""
    if isinstance(time, pd.DatetimeIndex):
        locator = mdates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel(text(time.name or "step"))


def label_logs(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, and within the decades if it has few."""

    def plain(value: float, _: int) -> str:
        low, high = axis.get_view_interval()
        decades, leading = np.log10(high / low), f"{value:.0e}"[0]
        shown = leading == "1" or decades < 1 or (decades < 3 and leading in "25")
        return f"{value:g}" * bool(shown)

    axis.set_major_formatter(FuncFormatter(plain))
    axis.set_minor_formatter(FuncFormatter(plain))
