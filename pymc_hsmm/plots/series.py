"""The series with its states, and forecasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from pymc_hsmm._compat import Draws
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.analysis.later import Data, extended
from pymc_hsmm.analysis.states import state_probabilities
from pymc_hsmm.plots.style import (
    GREY,
    Panels,
    colour,
    label_time,
    panels,
    state_label,
    text,
    time_values,
)

_BINS = 2000  # about one for each pixel


def observed_column(fit: Fit, column: int) -> tuple[np.ndarray, str]:
    """Return one observed column and its name."""
    series = fit.reading.series()
    if not 0 <= column < series.shape[1]:
        raise ValueError(
            f"`column` must be below {series.shape[1]}, the number of observed columns."
        )
    if fit.description is not None and column < len(fit.description.settings.y):
        settings = fit.description.settings
        level = " (standardised level)" if settings.standardize else ""
        return series[:, column], f"{settings.y[column]}{level}"
    names = [o.name for o in fit.reading.observations for _ in fit.reading.series([o]).T]
    return series[:, column], names[column]


def _draw_series(ax: Axes, time: pd.Index, y: np.ndarray, chances: np.ndarray, names: Any) -> None:
    best, edges = (
        chances.argmax(axis=1),
        np.unique(np.linspace(0, len(y), _BINS + 1).astype(int))[:-1],
    )
    for j, name in enumerate(names):
        own = np.where(best == j, y, np.nan)
        style: dict[str, Any] = {"color": colour(j), "label": state_label(name)}
        if len(y) <= 4 * _BINS:
            ax.plot(time, own, ".-", lw=0.5, ms=1.5 if len(y) > 500 else 4, **style)
        else:  # the range of each bin looks the same, and draws at once
            ax.vlines(
                time[edges],
                np.fmin.reduceat(own, edges),
                np.fmax.reduceat(own, edges),
                lw=0.7,
                **style,
            )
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
    column: int = 0,
    max_draws: int | None = None,
    ax: Panels = None,
) -> np.ndarray:
    """Plot the series coloured by its most probable state, over stacked state probabilities.

    Parameters
    ----------
    zoom : (start, end), optional
        Adds both panels again for this window, given in time labels or step numbers.
    column : int
        Which observed column to show.
    max_draws : int, optional
        By default up to 200, and fewer for a very long series.
    ax : Axes or array of them, optional
        Two, or four with `zoom`. A single axis gets the series alone.
    """
    fit = Fit.of(idata, model)
    (y, name), time = observed_column(fit, column), time_values(fit.time)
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
        _draw_series(axes[2 * i], time[window], y[window], chances[window], fit.states)
        axes[2 * i].set_ylabel(text(name.replace(" (", "\n(")))
        axes[2 * i].margins(x=0)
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
    column: int = 0,
    prob: float = 0.9,
    ax: Panels = None,
) -> np.ndarray:
    """Plot the end of the series, the result of `forecast`, and the states' probabilities.

    `new_data` is what the forecast was given, and `history` the number of past steps to show,
    by default three horizons. `ax` is two axes, or one for the series alone.
    """
    fit = Fit.of(idata, model)
    name, paths = observed_column(fit, column)[1], forecast[fit.name].values
    horizon = paths.shape[-1]
    labels = None if isinstance(new_data, Mapping) else _labels_of(fit, forecast)
    fit = extended(fit, new_data, horizon, labels)
    n_shown = min(horizon + (3 * horizon if history is None else history), fit.reading.lengths[-1])
    y, time = observed_column(fit, column)[0][-n_shown:], time_values(fit.time[-n_shown:])
    chances = state_probabilities(fit, max_draws=int(np.clip(2e6 / fit.n_steps, 8, 100))).values[
        -n_shown:
    ]
    chances[-horizon:] = (paths[..., None] == np.arange(fit.n_states)).mean(axis=(0, 1))
    arrays = [forecast[o.name].values for o in fit.reading.observations]
    draws = np.concatenate([a.reshape(*paths.shape, -1) for a in arrays], axis=-1)[..., column]

    axes, future = panels(ax, 2, 1, (10, 2.2), height_ratios=[3, 1], sharex=True), time[-horizon:]
    _draw_series(axes[0], time, y, chances, fit.states)
    for mass, alpha in [(prob, 0.15), (0.5, 0.35)]:
        band = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=(0, 1))
        axes[0].fill_between(
            future, *band, color=GREY, alpha=alpha, lw=0, label=f"{mass:.0%} interval"
        )
    axes[0].plot(future, np.median(draws, axis=(0, 1)), color="black", lw=1, label="median")
    axes[0].set_ylabel(text(name.replace(" (", "\n(")))
    axes[0].legend(ncols=6, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    if len(axes) > 1:
        axes[0].set_xlabel("")
        _draw_chances(axes[1], time, chances)
    for each in axes:
        each.axvline(future[0], color="black", lw=0.8, ls=":")
        each.margins(x=0)
    return axes
