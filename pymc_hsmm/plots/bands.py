"""A quantity of each state against a covariate, with its intervals."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from pymc_hsmm.plots.style import colour, state_label, text
from pymc_hsmm.posterior.fit import Fit

_POINTS = 15


def chosen(
    values: Mapping[Hashable, np.ndarray],
    given: Hashable | Sequence[Hashable] | None,
    of: str = "durations",
) -> list:
    names = list(values) if given is None else np.array(given, object, ndmin=1).tolist()
    if not set(names) <= set(values):
        raise ValueError(f"The covariates of the {of} are {list(values)}.")
    return names


def grid_over(values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the values at which to draw, and whether they stand for a continuum."""
    levels = np.unique(values)
    if levels.dtype.kind in "fiu" and len(levels) > _POINTS:
        low, high = np.quantile(values, [0.01, 0.99])
        if high == low:
            low, high = levels[0], levels[-1]
        return np.linspace(low, high, _POINTS), True
    return levels, False


def draw_bands(
    ax: Axes,
    fit: Fit,
    grid: np.ndarray,
    smooth: bool,
    band: Mapping[str, np.ndarray],
    log: bool = True,
) -> None:
    """Draw a (grid, state) band for each state; none for a state whose values are all NaN."""
    for j, state in enumerate(fit.states):
        mean, lower, upper = (band[key][:, j] for key in ("mean", "lower", "upper"))
        if np.isnan(mean).all():
            continue
        x = grid if smooth else np.arange(len(grid)) + 0.1 * (j - (fit.n_states - 1) / 2)
        x = x[:, j] if x.ndim > 1 else x
        ax.plot(x, mean, "-" if smooth else "o", color=colour(j), label=state_label(state))
        (ax.fill_between if smooth else ax.vlines)(
            x, lower, upper, color=colour(j), alpha=0.2 if smooth else 1, lw=not smooth
        )
    if not smooth:
        ax.set_xticks(range(len(grid)), [text(level) for level in grid])
        if sum(len(str(level)) for level in grid) > 24:
            ax.tick_params(axis="x", labelrotation=90)
    if not log:
        return
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "25" else "")
