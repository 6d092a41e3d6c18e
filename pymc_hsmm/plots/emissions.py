"""Each observed column against the fitted distribution of each state."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from matplotlib.axes import Axes
from pymc.distributions.censored import CensoredRV

from pymc_hsmm._compat import Draws
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.families import uncensored
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.resizing import Resizer
from pymc_hsmm.plots.style import Panels, colour, label_logs, state_label, text
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import Column, column_at, columns_of
from pymc_hsmm.predict.decoding import state_probabilities
from pymc_hsmm.symbolic.expressions import made_by

_STEPS = 48  # of each state, over whose covariates and groups its density is averaged
_POINTS = 240
_BARS: dict[str, Any] = {"color": "0.82", "lw": 0, "label": "observed"}


def _densities(
    fit: Fit, column: Column, grid: np.ndarray, chances: np.ndarray, max_draws: int
) -> np.ndarray:
    """Return each state's density on a grid, times its share of the readings, (state, grid)."""
    o, weights = column.observation, chances.T * ~np.isnan(column.values) + 1e-300
    spaced = (np.arange(_STEPS) + 0.5) / _STEPS
    picked = [np.searchsorted(x.cumsum() / x.sum(), spaced) for x in weights]
    steps = np.repeat(np.minimum(picked, fit.n_steps - 1), grid.size)
    resize = Resizer(fit.reading, steps.size, lambda _, old: old[steps])
    path = np.repeat(np.arange(fit.n_states, dtype="int16"), _STEPS * grid.size)
    resize.copies[fit.reading.chain] = pt.constant(path)
    try:
        dist = o.family.marginal(o.declared, o.values)
        if dist.owner.op.ndim_supp:
            raise NotImplementedError("its columns have no distribution of their own")
        dist = fit.reading.detached(resize.distribution(dist, 0))
    except (AssertionError, TypeError, IndexError, NotImplementedError) as error:
        raise UnsupportedModelError(f"Cannot draw the density of `{o.name}`: {error}.") from error
    value = np.tile(grid, fit.n_states * _STEPS).reshape(-1, *[1] * (o.values.ndim - 1))
    value = np.broadcast_to(value, (steps.size, *o.values.shape[1:])).astype(dist.dtype)
    logp = pm.logp(dist, value, warn_rvs=False).reshape((steps.size, -1))[:, column.place]
    function = Function(
        fit.reading, [pt.exp(logp).reshape((fit.n_states, _STEPS, -1)).mean(axis=1)]
    )
    mean = np.mean([function(values)[0] for values in fit.draws(max_draws)], axis=0)
    return mean * (weights.sum(axis=1) / weights.sum())[:, None]


def _atoms(fit: Fit, column: Column, y: np.ndarray) -> np.ndarray:
    """Tell which readings lie where the distribution has a mass, and so no density."""
    dist = column.observation.declared
    at = (y == 0) & (y.min() == 0) & (y.max() > 0) & (not column.transform.is_logarithm)
    at |= np.isin(y, getattr(uncensored(dist).owner.op, "points", ()))
    if made_by(dist, CensoredRV):
        for limit in fit.reading.peek(fit.reading.express(dist.owner.inputs[1:])):
            at |= y == np.ravel(limit)[min(column.place, limit.size - 1)]
    return at if dist.dtype.startswith("f") and not at.all() else np.zeros(y.size, bool)


def _draw(ax: Axes, fit: Fit, column: Column, chances: np.ndarray, max_draws: int) -> None:
    present, transform = ~np.isnan(column.values), column.transform
    seen, family, label = column.readings[present], column.observation.family, text(column.title)
    atoms = _atoms(fit, column, column.values[present]) & (not family.circular)
    y, n_bins = seen[~atoms], int(np.clip(seen.size**0.5 * 1.3, 12, 60))
    low, high = np.quantile(y, [0.001, 0.999], method="nearest")
    low, high = (low, high) if high > low else (low - 1, high + 1)
    whole = not column.observation.seen.dtype.startswith("f")
    skewed = not whole and low > 0 and max(high / np.median(y) / 15, np.median(y) / low / 200) > 1
    skewed |= transform.is_logarithm and low > 0
    if family.circular:
        edges, grid = np.linspace(-np.pi, np.pi, 25), np.linspace(-np.pi, np.pi, _POINTS)
    elif whole:
        low, high = (
            (0, len(column.levels) - 1) if column.levels else (y.min(), max(high, y.min() + 1))
        )
        edges = np.arange(low, high + 1 + (width := np.ceil((high - low + 1) / 60)), width) - 0.5
        grid = np.unique(np.linspace(low, high, _POINTS).round())
    else:
        spaced = np.geomspace if skewed else np.linspace
        edges = spaced(low, high, n_bins + 1)
        inner = np.quantile(y, np.linspace(0.01, 0.99, _POINTS // 2))  # a quiet state is narrow
        grid = np.unique(np.r_[spaced(low, high, _POINTS // 2), inner])
    logged = skewed and not family.circular
    heights = np.histogram(y, edges)[0] / seen.size / np.diff(np.log(edges) if logged else edges)
    grid = grid[grid > transform.least]
    curves = _densities(fit, column, transform.to_model(grid), chances, max_draws)
    curves *= np.exp(transform.log_slope(grid)) * (grid if logged else 1)
    if ax.name == "polar":  # so that areas compare
        heights, curves = np.sqrt(heights), np.sqrt(curves)
    size = 0.8 if whole else 1
    ax.bar(edges[:-1] + np.diff(edges) / 2, heights, size * np.diff(edges), **_BARS)
    line = ".-" if whole and grid.size < 40 else "-"
    line = "o" if column.levels else line
    for j, state in enumerate(fit.states):
        ax.plot(grid, curves[j], line, color=colour(j), label=state_label(state))
    if fit.n_states > 1:
        total = np.sqrt((curves**2).sum(axis=0)) if ax.name == "polar" else curves.sum(axis=0)
        ax.plot(
            grid,
            total,
            "_" if column.levels else "--",
            color="black",
            lw=1,
            ms=14,
            label="all states",
        )
    if atoms.any():
        places = " or ".join(f"{x:g}" for x in np.unique(seen[atoms]))
        label += f" ({atoms.mean():.1%} at {places}, not shown)"
    ax.set_xlabel(label)
    if ax.name == "polar":
        ax.set_xticks(np.arange(4) * np.pi / 2, ["0", "π/2", "π", "−π/2"])
        ax.set_yticks([])
        return
    ax.set_ylabel("share" if whole else "density of the logarithm" if logged else "density")
    ax.set_ylim(0, 1.08 * max(heights.max(), min(curves.sum(axis=0).max(), 2 * heights.max())))
    ax.spines[["top", "right"]].set_visible(False)
    if logged:
        ax.set_xscale("log")
        label_logs(ax.xaxis)
    if column.levels:
        ax.set_xticks(grid, [text(level) for level in column.levels])


def plot_emissions(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    column: int | str | None = None,
    max_draws: int = 20,
    ax: Panels = None,
) -> np.ndarray:
    """Plot each column's histogram, a rose for angles, with the fitted density of each state.

    The densities are weighted by the states' shares, and averaged over their covariates and groups.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    column : int or str, optional
        One column, by number or name. By default all.
    max_draws : int
        Over how many posterior draws the densities are averaged.
    ax : Axes or array of them, optional
        One for each column; a polar one gives a rose.

    Returns
    -------
    ndarray of Axes
        One for each column.
    """
    fit = Fit.of(idata, model)
    columns = columns_of(fit) if column is None else [column_at(fit, column)]
    if not columns:
        raise ValueError("The model observes nothing with one row for each step.")
    if ax is None:
        n_across = min(len(columns), 3)
        n_down = -(-len(columns) // n_across)
        figure = plt.figure(figsize=(4 * n_across + 1.3, 3.2 * n_down), layout="constrained")
        ax = [
            figure.add_subplot(n_down, n_across, i + 1, polar=x.observation.family.circular)
            for i, x in enumerate(columns)
        ]
    else:
        figure = None
    axes = np.array(ax, object).ravel()
    if len(axes) != len(columns):
        raise ValueError(f"This plot takes {len(columns)} axes, not {len(axes)}.")
    chances = state_probabilities(fit, max_draws=max_draws).values
    for here, each in zip(axes, columns, strict=True):
        _draw(here, fit, each, chances, max_draws)
    if figure is None:
        axes[0].legend(frameon=False)
    else:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False
        )
    return axes
