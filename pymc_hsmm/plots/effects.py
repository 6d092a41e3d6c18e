"""What makes stays last, and what ends them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from scipy.special import expit, logit

from pymc_hsmm._compat import Draws
from pymc_hsmm.plots.bands import chosen, draw_bands, grid_over
from pymc_hsmm.plots.style import GREY, Panels, colour, panels, state_label, text
from pymc_hsmm.posterior.covariates import Covariates
from pymc_hsmm.posterior.fit import Fit, interval
from pymc_hsmm.posterior.parameters import scalars
from pymc_hsmm.posterior.stay_distribution import DurationLaw


def _slopes(table: pd.DataFrame, covariates: Covariates, usual: str) -> tuple[pd.DataFrame, dict]:
    """Return the rows of one moment's coefficients, and a label for each term to be shown."""
    feeding = [rv.name.removesuffix("_free") for rv in covariates.fit.feeding(covariates.params)]
    found = table["variable"][table["variable"].isin([usual, *feeding])].tolist()
    if not found:
        return table[:0], {}
    main = usual if usual in found else found[0]
    rows, columns = table[table["variable"] == main], covariates.columns
    terms = list(dict.fromkeys(rows["term"]))
    widths = [values[0].size for values in covariates.arrays.values()]
    if len(columns) and set(columns.index) <= set(terms):
        return rows, {name: name for name in columns.index}
    if len(columns) and widths == [len(terms)]:
        return rows, {terms[i]: name for name, i in columns["position"].items()}
    return rows, {term: term or main for term in terms}


def plot_coefficients(
    idata: Draws, model: pm.Model | None = None, *, prob: float = 0.95, ax: Panels = None
) -> Axes:
    """Plot each state's coefficients of the stays. A filled point's interval excludes zero.

    Positive means longer at entry, but a sooner end during the stay. Intercepts are left out where
    there are slopes; `summary` has them.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    prob : float
        The mass of the central intervals.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        A row for each covariate.
    """
    fit = Fit.of(idata, model)
    labels, draws = scalars(fit, derived=any(name.endswith("_free") for name in fit.arrays))
    flat = draws.reshape(fit.n_chains * fit.n_draws, -1)
    table = labels.assign(**interval(flat, prob))
    table = table[(table["role"] == "coefficients") & table["state"].notna()]
    if table.empty:
        raise ValueError("The model has no duration coefficients with a state axis.")
    law = DurationLaw(fit)
    entry, during = _slopes(table, law.entry, "beta"), _slopes(table, law.during, "beta_hazard")
    blocks = {"": entry}
    if during[1]:
        blocks = {" (at entry: + is longer)": entry} if len(law.entry.columns) else {}
        blocks[" (during: + ends sooner)"] = during
    names = [f"{name}{kind}" for kind, (_, terms) in blocks.items() for name in terms.values()]
    [ax] = panels(ax, 1, 1, (7, 1.2 + 0.2 * len(names) * fit.n_states))
    for j, state in enumerate(fit.states):
        label = state if state in set(table["state"]) else j
        rows = pd.concat(
            own[own["state"].isin([label])].set_index("term").reindex(list(terms))
            for own, terms in blocks.values()
        )
        height = np.arange(len(names)) + 0.6 * ((j + 0.5) / fit.n_states - 0.5)
        ax.hlines(height, rows["lower"], rows["upper"], color=colour(j), label=state_label(state))
        faces = np.where((rows["lower"] > 0) | (rows["upper"] < 0), colour(j), "white")
        ax.scatter(rows["mean"], height, c=faces, edgecolors=colour(j), zorder=3)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_yticks(range(len(names)), [text(name) for name in names])
    shown = " and ".join(name for own, _ in blocks.values() for name in own["variable"][:1])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"{text(shown)}, with {prob:.0%} interval")
    ax.legend(ncols=min(fit.n_states, 5), loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return ax


def plot_effects(
    idata: Draws,
    model: pm.Model | None = None,
    covariates: str | Sequence[str] | None = None,
    *,
    prob: float = 0.9,
    max_draws: int | None = 400,
    ax: Panels = None,
) -> np.ndarray:
    """Plot the mean stay against each covariate, in its own units, with the others at their mean.

    The covariate is held throughout the stay.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    covariates : str or list of str, optional
        Those to show. By default all.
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
    law = DurationLaw(fit)
    values = law.entry.observed() | law.during.observed()
    if not values:
        raise ValueError("The durations have no covariates, so there is no effect to plot.")
    if not (names := chosen(values, covariates)):
        raise ValueError(f"The covariates of the durations are {list(values)}.")
    axes = panels(ax, len(names), 4, (3, 3), sharey=True)
    for here, name in zip(axes, names, strict=False):
        grid, smooth = grid_over(values[name])
        means = law.mean_stays([law.setting({name: x}) for x in grid], max_draws)
        draw_bands(here, fit, grid, smooth, interval(means, prob))
        here.set_xlabel(text(name))
    axes[0].set_ylabel(f"mean stay (steps), {prob:.0%} band")
    axes[0].legend(frameon=False)
    return axes


def _ages(fit: Fit) -> np.ndarray:
    """Return the median and the 99th percentile of the age over each state's steps, (2, state)."""
    seen: list[list[np.ndarray]] = [[np.ones(1)] for _ in fit.states]
    for values in fit.draws(8):
        stays = fit.stays(fit.path(values))
        for state, length in zip(stays.state, stays.length, strict=True):
            seen[state].append(np.arange(1, length + 1))
    return np.transpose([np.quantile(np.concatenate(x), [0.5, 0.99]) for x in seen]).astype(int)


def plot_hazards(
    idata: Draws,
    model: pm.Model | None = None,
    covariates: str | Sequence[str] | None = None,
    *,
    prob: float = 0.9,
    max_draws: int | None = 400,
    ax: Panels = None,
) -> np.ndarray:
    """Plot the chance of leaving at the next step: against a stay's age, then each covariate.

    Those are the covariates that act during a stay, in their own units, for a stay of its state's
    median age. All else is at its mean.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    covariates : str or list of str, optional
        Those to show. By default all.
    prob : float
        The mass of the bands.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    ax : Axes or array of Axes, optional
        One for the age, then one for each covariate.

    Returns
    -------
    ndarray of Axes
        That of the age, then one for each covariate.
    """
    fit = Fit.of(idata, model)
    law, (median, oldest) = DurationLaw(fit), _ages(fit)
    values = law.during.observed()
    names = chosen(values, covariates)
    ages = np.geomspace(1, np.maximum(oldest, 2), 60).round().astype(int)
    chances = law.hazards(np.vstack([ages, median]), max_draws)
    axes = panels(ax, 1 + len(names), 4, (3.2, 3), sharey=True)
    draw_bands(axes[0], fit, ages, True, interval(chances[:, :-1], prob))
    axes[0].set(xlabel="age of the stay (steps)", ylabel=f"chance of leaving, {prob:.0%} band")
    axes[0].legend(frameon=False)
    average = law.setting({})
    for here, name in zip(axes[1:], names, strict=False):
        grid, smooth = grid_over(values[name])
        settings = [average | law.during.setting({name: x}) for x in grid]
        shifts = law.shifts([*settings, average], max_draws)
        moved = expit(logit(chances[:, -1:]) + shifts[:, :-1] - shifts[:, -1:])
        draw_bands(here, fit, grid, smooth, interval(moved, prob))
        here.set_xlabel(text(name))
    low, high = axes[0].get_ylim()
    axes[0].set_ylim(max(low, 1e-5 * min(high, 1)), min(high, 1))
    return axes
