"""How long stays last, and what makes them last."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from matplotlib.axes import Axes

from pymc_hsmm._compat import Draws
from pymc_hsmm.analysis.durations import DurationLaw
from pymc_hsmm.analysis.fit import Fit, interval
from pymc_hsmm.analysis.parameters import scalars
from pymc_hsmm.kernels.negbinomial import COMPLETE, LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.plots.style import GREY, Panels, colour, panels, state_label, text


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

    The fitted band averages the duration law over the stays' own covariates. `ax` is one axis
    per state, or one for all.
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


def plot_coefficients(
    idata: Draws, model: pm.Model | None = None, *, prob: float = 0.95, ax: Panels = None
) -> Axes:
    """Plot each state's duration coefficients. A filled point's interval excludes zero.

    Intercepts are left out where there are slopes; `summary` has them.
    """
    fit = Fit.of(idata, model)
    labels, draws = scalars(fit, derived="beta_free" in fit.arrays)
    flat = draws.reshape(fit.n_chains * fit.n_draws, -1)
    table = labels.assign(**interval(flat, prob))
    table = table[(table["role"] == "coefficients") & table["state"].notna()]
    if table.empty:
        raise ValueError("The model has no duration coefficients with a state axis.")
    main = "beta" if "beta" in set(table["variable"]) else table["variable"].iloc[0]
    table = table[table["variable"] == main]
    law, terms = DurationLaw(fit), list(dict.fromkeys(table["term"]))
    if len(law.columns) and set(law.columns.index) <= set(terms):
        names = {name: name for name in law.columns.index}
    elif len(law.columns) and len(terms) == law.arrays[law.matrix].shape[1]:
        names = {terms[i]: name for name, i in law.columns["position"].items()}
    else:
        names = {term: term or main for term in terms}
    [ax] = panels(ax, 1, 1, (7, 1.2 + 0.2 * len(names) * fit.n_states))
    for j, state in enumerate(fit.states):
        rows = table[
            table["state"].isin([state]) if state in set(table["state"]) else table["state"] == j
        ]
        rows = rows.set_index("term").reindex(list(names))
        height = np.arange(len(names)) + 0.6 * ((j + 0.5) / fit.n_states - 0.5)
        ax.hlines(height, rows["lower"], rows["upper"], color=colour(j), label=state_label(state))
        faces = np.where((rows["lower"] > 0) | (rows["upper"] < 0), colour(j), "white")
        ax.scatter(rows["mean"], height, c=faces, edgecolors=colour(j), zorder=3)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_yticks(range(len(names)), [text(name) for name in names.values()])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"{text(main)}, with {prob:.0%} interval")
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

    `covariates` names some of them; `ax` is one axis for each.
    """
    fit = Fit.of(idata, model)
    law, values = DurationLaw(fit), {}
    if fit.description is not None and law.design is not None:
        frame = fit.description.frame[fit.description.formulas["X"].columns]
        values = {name: x.to_numpy() for name, x in frame.items()}
    if not values:
        for name, column in law.columns.iterrows():
            scaled = law.arrays[law.matrix][:, int(column["position"])]
            values[name] = scaled * column["scale"] + column["center"]
    names = list(values) if covariates is None else np.atleast_1d(covariates).tolist()
    if not values:
        raise ValueError("The durations have no covariates, so there is no effect to plot.")
    if not names or not set(names) <= set(values):
        raise ValueError(f"The covariates of the durations are {list(values)}.")
    axes = panels(ax, len(names), 4, (3, 3), sharey=True)
    for here, name in zip(axes, names, strict=False):
        grid = np.unique(values[name])
        smooth = grid.dtype.kind in "fiu" and len(grid) > 15
        if smooth:
            low, high = np.quantile(values[name], [0.01, 0.99])
            grid = np.linspace(low, high, 15)
        band = interval(
            law.mean_stays(np.array([law.row({name: x}) for x in grid]), max_draws), prob
        )
        for j, state in enumerate(fit.states):
            mean, lower, upper = (band[key][:, j] for key in ("mean", "lower", "upper"))
            x = grid if smooth else np.arange(len(grid)) + 0.1 * (j - (fit.n_states - 1) / 2)
            here.plot(x, mean, "-" if smooth else "o", color=colour(j), label=state_label(state))
            (here.fill_between if smooth else here.vlines)(
                x, lower, upper, color=colour(j), alpha=0.2 if smooth else 1, lw=not smooth
            )
        if not smooth:
            here.set_xticks(range(len(grid)), [text(level) for level in grid])
        here.set(xlabel=text(name), yscale="log")
        here.yaxis.set_major_formatter("{x:g}")
        here.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "25" else "")
    axes[0].set_ylabel(f"mean stay (steps), {prob:.0%} band")
    axes[0].legend(frameon=False)
    return axes
