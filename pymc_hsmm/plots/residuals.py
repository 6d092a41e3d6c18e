"""Do the residuals look like white Normal noise?"""

import numpy as np
import pymc as pm
from scipy.special import ndtri

from pymc_hsmm._compat import Draws
from pymc_hsmm.diagnostics.residuals import pseudo_residuals
from pymc_hsmm.plots.style import GREY, Panels, label_time, mark_sequences, panels, time_values
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import column_at
from pymc_hsmm.posterior.sequences import sequence_names

_POINTS = 6000


def plot_residuals(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    column: int | str = 0,
    max_lag: int = 48,
    ax: Panels = None,
) -> np.ndarray:
    """Plot `pseudo_residuals` over time, against Normal quantiles, and their autocorrelation.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    column : int or str
        Which observed column to show, by number or name.
    max_lag : int
        The longest lag of the autocorrelation, in steps.
    ax : Axes or array of Axes, optional
        Three, or one for the quantile plot alone.

    Returns
    -------
    ndarray of Axes
        The three panels.
    """
    fit = Fit.of(idata, model)
    chosen = column_at(fit, column)
    residuals = pseudo_residuals(
        fit, max_draws=int(np.clip(1e5 / fit.n_steps, 1, 20)), random_seed=0
    )
    z = chosen.of(residuals, 1)
    axes, seen = panels(ax, 3, 3, (3.4, 3)), np.sort(z[~np.isnan(z)])

    quantiles = ndtri((np.arange(len(seen)) + 0.5) / len(seen))
    shown = np.unique(np.searchsorted(quantiles, np.linspace(-6, 6, 600)).clip(max=len(seen) - 1))
    middle = axes[len(axes) // 2]
    middle.axline((0, 0), slope=1, color="black", lw=0.8)
    middle.plot(quantiles[shown], seen[shown], ".", color=GREY, ms=3)
    middle.set(xlabel="Normal quantile", ylabel="residual quantile")
    if len(axes) == 1:
        return axes

    time, stride = time_values(fit.time), -(-len(z) // _POINTS)
    axes[0].plot(time[::stride], z[::stride], ".", color=GREY, ms=1.5)
    axes[0].set_ylabel("one-step residual")
    label_time(axes[0], time)
    starts = fit.reading.lengths.cumsum() - fit.reading.lengths
    mark_sequences(axes[0], time, starts, sequence_names(fit), most=12)
    centred = np.nan_to_num(z - seen.mean())
    lags = np.arange(1, min(max_lag + 1, len(z)))
    sequence = np.repeat(np.arange(len(fit.reading.lengths)), fit.reading.lengths)
    products = [(centred[k:] * centred[:-k])[sequence[k:] == sequence[:-k]].sum() for k in lags]
    axes[2].vlines(lags, 0, np.array(products) / max((centred**2).sum(), 1e-300), color=GREY)
    axes[2].axhspan(*np.array([-2, 2]) / np.sqrt(len(seen)), color="black", alpha=0.12, lw=0)
    axes[2].set(xlabel="lag (steps)", ylabel="autocorrelation")
    return axes
