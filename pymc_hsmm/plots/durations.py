"""How long stays last."""

import numpy as np
import pymc as pm

from pymc_hsmm._compat import Draws
from pymc_hsmm.kernels.negbinomial import COMPLETE, LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.plots.style import Panels, colour, panels, state_label
from pymc_hsmm.posterior.fit import Fit, interval
from pymc_hsmm.posterior.stay_distribution import DurationLaw


def _kaplan_meier(lengths: np.ndarray, complete: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Estimate P(duration >= d) on a grid. A censored stay may or may not end where it is cut."""
    ends, events = np.unique(lengths[complete], return_counts=True)
    at_risk = (lengths[:, None] - ~complete[:, None] >= ends).sum(axis=0)
    return np.r_[1, np.cumprod(1 - events / at_risk)][np.searchsorted(ends, grid)]


def plot_durations(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    prob: float = 0.9,
    max_draws: int = 60,
    ax: Panels = None,
) -> np.ndarray:
    """Plot, for each state, the share of stays that last at least d steps: observed and fitted.

    The fitted band averages the duration law over the stays' own covariates.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    prob : float
        The mass of the bands.
    max_draws : int
        How many posterior draws are used.
    ax : Axes or array of Axes, optional
        One for each state, or one for all.

    Returns
    -------
    ndarray of Axes
        One for each state.
    """
    fit = Fit.of(idata, model)
    law, censoring = DurationLaw(fit), fit.reading.parts.censoring
    sample = [(values, fit.stays(fit.path(values))) for values in fit.draws(max_draws)]
    axes = panels(ax, fit.n_states, 4, (3.4, 3), sharey=True)
    for j, name in enumerate(fit.states):
        here, observed, fitted = axes[j % len(axes)], [], []
        own = [(v, s.where((s.state == j) & (s.censoring & LEFT_CENSORED == 0))) for v, s in sample]
        own = [(values, stays) for values, stays in own if stays.start.size]
        here.set(xlabel="duration d (steps)", title=state_label(name) if len(axes) > 1 else "")
        if not own:
            here.text(0.5, 0.5, "no stays", ha="center", transform=here.transAxes)
            continue
        longest = np.median([stays.length.max() for _, stays in own])
        grid = np.unique(np.linspace(1, 1.1 * longest + 2, 80).astype(int))
        for values, stays in own:
            complete = (stays.censoring == COMPLETE) | (not censoring & RIGHT_CENSORED)
            observed.append(_kaplan_meier(stays.length, complete, grid))
            starts = stays.start[:: -(-stays.start.size // 100), None]
            fitted.append(np.exp(law.log_survival(values, starts, j, grid)).mean(axis=0))
        band = interval(fitted, prob)
        here.fill_between(grid, band["lower"], band["upper"], color=colour(j), alpha=0.3, lw=0)
        here.plot(grid, band["mean"], color=colour(j), label=f"fitted, {prob:.0%} band")
        ink = "black" if len(axes) > 1 else colour(j)
        here.step(
            grid, np.mean(observed, axis=0), "--", where="mid", color=ink, lw=1, label="observed"
        )
        here.legend(frameon=False)
    axes[0].set(ylabel="share of stays lasting d or more", ylim=(0, 1.02))
    return axes
