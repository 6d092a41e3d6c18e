"""Where stays lead, and how time is shared, against each covariate."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_hsmm._compat import Draws
from pymc_hsmm.graph.resizing import Moment
from pymc_hsmm.plots.bands import chosen, draw_bands, grid_over
from pymc_hsmm.plots.style import Panels, panels, state_label, text
from pymc_hsmm.posterior import long_run
from pymc_hsmm.posterior.covariates import Covariates
from pymc_hsmm.posterior.fit import Fit, interval


def _grids(
    fit: Fit, moments: Sequence[Moment], given: str | Sequence[str] | None, of: str
) -> dict[Hashable, tuple[np.ndarray, bool]]:
    """Return the values at which to draw each covariate; without any, the groups."""
    values = {k: x for moment in moments for k, x in Covariates(fit, moment).observed().items()}
    groups = {kind.name: np.array(kind.labels, object) for kind in fit.groupings}
    if not (
        names := chosen(values | groups, [*(values or groups)] if given is None else given, of)
    ):
        raise ValueError(f"The {of} have no covariates or groups to plot against.")
    return {x: grid_over(values[x]) if x in values else (groups[x], False) for x in names}


def plot_long_run_shares(
    idata: Draws,
    model: pm.Model | None = None,
    covariates: str | Sequence[str] | None = None,
    *,
    conditions: Mapping[Hashable, Any] | None = None,
    prob: float = 0.9,
    max_draws: int | None = 400,
    ax: Panels = None,
) -> np.ndarray:
    """Plot `long_run_shares` against each covariate, in its own units, or against the groups.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    covariates : str or list of str, optional
        Those to show. By default all that act on the stays or the jumps, or else the groups.
    conditions : dict, optional
        The values of other covariates, and a group, as in `exit_times`.
    prob : float
        The mass of the bands.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    ax : Axes or array of Axes, optional
        One for each covariate.

    Returns
    -------
    ndarray of Axes
        One for each covariate.
    """
    fit = Fit.of(idata, model)
    grids = _grids(fit, list(Moment), covariates, "stays and jumps")
    axes = panels(ax, len(grids), 4, (3.4, 3.2), sharey=True)
    for here, (name, (grid, smooth)) in zip(axes, grids.items(), strict=False):
        cases = [{**(conditions or {}), name: x} for x in grid]
        shares = long_run.shares_of_time(fit, cases, max_draws)
        draw_bands(here, fit, grid, smooth, interval(shares, prob), log=False)
        here.set(xlabel=text(name), ylim=(0, 1))
    axes[0].set_ylabel(f"long-run share of time, {prob:.0%} band")
    axes[0].legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return axes


def plot_jump_probabilities(
    idata: Draws,
    model: pm.Model | None = None,
    covariates: str | Sequence[str] | None = None,
    *,
    conditions: Mapping[Hashable, Any] | None = None,
    prob: float = 0.9,
    max_draws: int | None = 400,
    ax: Panels = None,
) -> np.ndarray:
    """Plot `jump_probabilities` against each covariate, with a panel for each state that is left.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    covariates : str or list of str, optional
        Those to show. By default all that act on the jumps, or else the groups.
    conditions : dict, optional
        The values of other covariates, and a group, as in `exit_times`.
    prob : float
        The mass of the bands.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    ax : array of Axes, optional
        One for each covariate and state.

    Returns
    -------
    ndarray of Axes
        For each covariate in turn, one for each state.
    """
    fit = Fit.of(idata, model)
    if covariates is None and fit.reading.parts.P.type.broadcastable[0]:
        raise ValueError(
            "The jumps have no covariates to plot against. Give them some with `jumps`, or read "
            "their chances from jump_probabilities."
        )
    moments = [Moment.JUMP] if covariates is None else list(Moment)
    grids, n = _grids(fit, moments, covariates, "jumps"), fit.n_states
    axes = panels(ax, len(grids) * n, n, (3.2, 3), sharey=True)
    for k, (name, (grid, smooth)) in enumerate(grids.items()):
        cases = [{**(conditions or {}), name: x} for x in grid]
        chances = long_run.jump_matrices(fit, cases, max_draws)
        chances = np.where(
            chances.any(axis=(0, 1)), chances, np.nan
        )  # no band for a forbidden jump
        for j, (here, state) in enumerate(zip(axes[k * n :], fit.states, strict=False)):
            draw_bands(here, fit, grid, smooth, interval(chances[:, :, j], prob), log=False)
            here.set(xlabel=text(name), ylim=(0, 1), title=f"after {state_label(state)}")
            if j == 0:
                here.set_ylabel(f"chance of coming next, {prob:.0%} band")
            if k == 0 and here.lines:
                here.legend(frameon=False)
    return axes
