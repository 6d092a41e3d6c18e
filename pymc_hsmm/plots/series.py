"""The series with its states, and forecasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from pymc_hsmm._compat import Draws
from pymc_hsmm.plots.style import (
    GREY,
    Panels,
    colour,
    label_logs,
    label_time,
    mark_sequences,
    panels,
    state_label,
    text,
    time_values,
)
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import Column, column_at
from pymc_hsmm.posterior.sequences import sequence_names
from pymc_hsmm.predict.decoding import state_probabilities
from pymc_hsmm.predict.new_steps import Data, extended

_BINS = 2000  # about one for each pixel


def _draw_series(
    ax: Axes, time: pd.Index, y: np.ndarray, chances: np.ndarray, names: pd.Index, column: Column
) -> None:
    best, edges = (
        chances.argmax(axis=1),
        np.unique(np.linspace(0, len(y), _BINS + 1).astype(int))[:-1],
    )
    for j, name in enumerate(names):
        own = np.where(best == j, y, np.nan)
        style: dict[str, Any] = {"color": colour(j), "label": state_label(name)}
        if column.levels or column.observation.family.circular:  # nothing lies between two values
            stride = -(-len(y) // (10 * _BINS))
            ax.plot(time[::stride], own[::stride], ".", ms=2.5, **style)
        elif len(y) <= 4 * _BINS:
            ax.plot(time, own, ".-", lw=0.5, ms=1.5 if len(y) > 500 else 4, **style)
        else:  # the range of each bin looks the same, and draws at once
            ax.vlines(
                time[edges],
                np.fmin.reduceat(own, edges),
                np.fmax.reduceat(own, edges),
                lw=0.7,
                **style,
            )
    if column.levels:
        ax.set_yticks(range(len(column.levels)), [text(level) for level in column.levels])
    elif column.observation.family.circular:
        ax.set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
        ax.set_ylim(-3.3, 3.3)
    elif column.transform.is_logarithm:
        ax.set_yscale("log")
        label_logs(ax.yaxis)
    ax.set_ylabel(text(column.title.replace(" (", "\n(")))
    label_time(ax, time)


def _draw_chances(ax: Axes, time: pd.Index, chances: np.ndarray) -> None:
    edges = np.unique(np.linspace(0, len(time), _BINS + 1).astype(int))
    binned = np.add.reduceat(chances, edges[:-1]) / np.diff(edges)[:, None]
    colours = [colour(j) for j in range(chances.shape[1])]
    ax.stackplot(time[edges[:-1]], binned.T, colors=colours, step="mid", lw=0)
    ax.set(ylim=(0, 1), yticks=[0, 1], ylabel="probability")
    label_time(ax, time)


def plot_states(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    zoom: tuple[Any, Any] | None = None,
    column: int | str = 0,
    max_draws: int | None = None,
    ax: Panels = None,
) -> np.ndarray:
    """Plot the series coloured by its most probable state, over stacked state probabilities.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    zoom : tuple of (start, end), optional
        Adds both panels again for this window, given in time labels or step numbers.
    column : int or str
        Which observed column to show, by number or name.
    max_draws : int, optional
        By default up to 200, and fewer for a very long series.
    ax : Axes or array of them, optional
        Two, or four with `zoom`. A single axis gets the series alone.

    Returns
    -------
    ndarray of Axes
        The series and the probabilities; with `zoom`, both again.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> axes = hsmm.plot_states(idata, zoom=(0, 48))
    >>> len(axes)
    4
    """
    fit = Fit.of(idata, model)
    shown = column_at(fit, column)
    y, time = shown.readings, time_values(fit.time)
    windows = [slice(None)]
    if zoom is not None:
        steps = isinstance(time, pd.DatetimeIndex) and all(isinstance(z, int) for z in zoom)
        windows.append(slice(*zoom) if steps else time.slice_indexer(*zoom))
        if len(time[windows[1]]) == 0:
            raise ValueError(f"The zoom window {zoom} lies outside {time[0]} to {time[-1]}.")
    max_draws = max_draws or int(np.clip(2e6 / fit.n_steps, 8, 200))
    chances = state_probabilities(fit, max_draws=max_draws).values
    axes = panels(ax, 2 * len(windows), 1, (10, 2.1), height_ratios=[3, 1] * len(windows))
    for i, window in enumerate(windows[: len(axes)]):
        _draw_series(axes[2 * i], time[window], y[window], chances[window], fit.states, shown)
        axes[2 * i].margins(x=0)
        starts = fit.reading.lengths.cumsum() - fit.reading.lengths - window.indices(len(y))[0]
        mark_sequences(axes[2 * i], time[window], starts, sequence_names(fit))
        if len(axes) > 1:
            axes[2 * i + 1].sharex(axes[2 * i])
            axes[2 * i + 1].margins(x=0)
            axes[2 * i].tick_params(labelbottom=False)
            axes[2 * i].set_xlabel("")
            _draw_chances(axes[2 * i + 1], time[window], chances[window])
        if i:
            axes[0].axvspan(time[window][0], time[window][-1], color=GREY, alpha=0.15, lw=0)
    legend = axes[0].legend(
        ncols=min(fit.n_states, 5), loc="lower left", bbox_to_anchor=(0, 1), frameon=False
    )
    for handle in legend.legend_handles:
        handle.set_linewidth(4)
    return axes


def _labels_of(fit: Fit, forecast: xr.Dataset) -> pd.DataFrame | None:
    """Return future rows that name the sequence of a forecast, if there are several."""
    description, number = fit.description, forecast.attrs.get("sequence")
    if description is None or number is None or len(description.lengths) == 1:
        return None
    last = np.cumsum(description.lengths)[number] - 1
    rows = description.frame.iloc[[last] * forecast[fit.name].shape[-1]]
    return rows.reset_index(drop=True)


def plot_forecast(
    idata: Draws,
    forecast: xr.Dataset,
    model: pm.Model | None = None,
    *,
    new_data: Data | None = None,
    history: int | None = None,
    column: int | str = 0,
    prob: float = 0.9,
    threshold: float | None = None,
    ax: Panels = None,
) -> np.ndarray:
    """Plot the end of the series, the result of `forecast`, and the states' probabilities.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    forecast : Dataset
        The result of `forecast`.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    new_data : DataFrame or dict, optional
        The `new_data` that the forecast was given.
    history : int, optional
        How many past steps to show. By default three horizons.
    column : int or str
        Which observed column to show, by number or name.
    prob : float
        The mass of the outer band. The inner one holds half.
    threshold : float, optional
        A reading at which to draw a line.
    ax : Axes or array of Axes, optional
        Two, or one for the series alone.

    Returns
    -------
    ndarray of Axes
        The series and the probabilities.
    """
    fit = Fit.of(idata, model)
    shown, paths = column_at(fit, column), forecast[fit.name].values
    horizon = paths.shape[-1]
    labels = None if isinstance(new_data, Mapping) else _labels_of(fit, forecast)
    fit = extended(fit, new_data, horizon, labels)
    n_shown = min(horizon + (3 * horizon if history is None else history), fit.reading.lengths[-1])
    [longer] = [o for o in fit.reading.observations if o.name == shown.observation.name]
    y = shown.transform.to_readings(fit.reading.series([longer])[-n_shown:, shown.place])
    time = time_values(fit.time[-n_shown:])
    chances = state_probabilities(fit, max_draws=int(np.clip(2e6 / fit.n_steps, 8, 100))).values[
        -n_shown:
    ]
    chances[-horizon:] = (paths[..., None] == np.arange(fit.n_states)).mean(axis=(0, 1))
    draws, family = shown.of(forecast, 3).reshape(-1, horizon), shown.observation.family

    axes, future = panels(ax, 2, 1, (10, 2.2), height_ratios=[3, 1], sharex=True), time[-horizon:]
    _draw_series(axes[0], time, y, chances, fit.states, shown)
    for mass, alpha in [] if shown.levels else [(prob, 0.15), (0.5, 0.35)]:
        band = family.describe(draws, mass)
        style: dict[str, Any] = {"color": GREY, "alpha": alpha, "lw": 0}
        if family.circular:  # what leaves at the top comes in at the bottom
            for turn in 2 * np.pi * np.arange(-1, 2):
                label = None if turn else f"{mass:.0%} interval"
                height = band["upper"] - band["lower"]
                width = np.diff(time[-2:])[0] if len(time) > 1 else 1
                axes[0].bar(future, height, width, band["lower"] + turn, label=label, **style)
        else:
            axes[0].fill_between(
                future, band["lower"], band["upper"], label=f"{mass:.0%} interval", **style
            )
    plain = not (shown.levels or family.circular)
    middle = family.describe(draws, prob)["median" if plain else "mean"]
    label = "median" if plain else "likeliest" if shown.levels else "mean direction"
    axes[0].plot(future, middle, "-" if plain else "_", color="black", lw=1, label=label)
    if threshold is not None:
        axes[0].axhline(threshold, color="black", lw=0.8, ls="--", label="threshold")
    axes[0].legend(ncols=7, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    if name := sequence_names(fit)[-1]:
        axes[0].set_title(text(name), loc="left", pad=28, fontsize="medium")
    if len(axes) > 1:
        axes[0].set_xlabel("")
        _draw_chances(axes[1], time, chances)
    for each in axes:
        each.axvline(future[0], color="black", lw=0.8, ls=":")
        each.margins(x=0)
    return axes
