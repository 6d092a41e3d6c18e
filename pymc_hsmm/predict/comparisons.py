"""Answers that compare sequences, groups and conditions. Each can give its draws."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_hsmm._compat import Draws
from pymc_hsmm.posterior import long_run
from pymc_hsmm.posterior.covariates import Conditions
from pymc_hsmm.posterior.fit import Fit, interval
from pymc_hsmm.posterior.sequences import NUMBER, sequence_columns
from pymc_hsmm.predict.joined import Joined

Cases: TypeAlias = Mapping[Hashable, Any] | pd.DataFrame | None
Evaluate = Callable[[Fit, Sequence[Conditions], int | None], np.ndarray]


def _cases(conditions: Cases) -> list[Conditions]:
    if isinstance(conditions, pd.DataFrame):
        if len(conditions) == 0:
            raise ValueError("`conditions` has no rows.")
        return [dict(row) for _, row in conditions.astype(object).iterrows()]
    if not isinstance(conditions, Mapping | pd.Series | None):
        raise TypeError(
            "`conditions` must be a dict from covariates to values, or a DataFrame with a row for "
            f"each case, not a {type(conditions).__name__}."
        )
    case: dict[Hashable, Any] = {} if conditions is None else dict(conditions)
    if several := [
        name
        for name, value in case.items()
        if isinstance(value, list | np.ndarray) and np.ndim(value)
    ]:
        raise ValueError(
            f"The condition {several[0]!r} needs one value. For several, give a DataFrame with a "
            "row for each."
        )
    return [case]


def _under_conditions(
    fit: Fit, evaluate: Evaluate, conditions: Cases, prob: float, max_draws: int | None, draws: bool
) -> pd.DataFrame | xr.DataArray:
    """Label a quantity's (draw, case, state, ...) values, and summarise them unless `draws`."""
    values = evaluate(fit, _cases(conditions), max_draws)
    axes = [fit.states, fit.states.rename("next_state")][: values.ndim - 2]
    if isinstance(conditions, pd.DataFrame):
        axes.insert(0, conditions.index.to_flat_index())
    values = values.reshape(len(values), *map(len, axes))
    if draws:
        names = ["state", "next_state"]
        if isinstance(conditions, pd.DataFrame):
            own = axes[0].name
            names.insert(0, "condition" if own in (None, "chain", "draw", *names) else str(own))
        coords = {name: axis.rename(name) for name, axis in zip(names, axes, strict=False)}
        return fit.by_draw(values, max_draws, **coords)
    index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
    return pd.DataFrame(interval(values.reshape(len(values), -1), prob), index)


def exit_times(
    idata: Draws,
    model: pm.Model | None = None,
    conditions: Cases = None,
    *,
    prob: float = 0.9,
    max_draws: int | None = 1000,
    draws: bool = False,
) -> pd.DataFrame | xr.DataArray:
    """Return the mean length of a stay in each state: the paper's measure of resilience.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    conditions : dict or DataFrame, optional
        Covariates in their own units, held from before the stay to its end; those left out are
        at their mean, before any transform. Factors and cycles are averaged over. Any covariate
        of the model can be named, and so can a group: by the `group` column, or in your own model
        by the dimension of the groups' effects. A frame gives one result for each of its rows.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    draws : bool
        Return the draws, and not their summary. Every call uses the same posterior draws, so the
        difference of two results is the posterior of that contrast.

    Returns
    -------
    DataFrame or DataArray
        The `mean`, `lower` and `upper` in steps, for each state, and each row of `conditions`.
        The draws are (chain, draw, state); a frame adds a dimension before `state`, which is named
        as its index is, or else `condition`.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> stays = hsmm.exit_times(idata, draws=True)
    >>> longer = stays.sel(state=2) - stays.sel(state=0)
    >>> lower, upper = longer.quantile([0.05, 0.95])
    """
    fit = Fit.of(idata, model)
    return _under_conditions(fit, long_run.mean_stays, conditions, prob, max_draws, draws)


def jump_probabilities(
    idata: Draws,
    model: pm.Model | None = None,
    conditions: Cases = None,
    *,
    prob: float = 0.9,
    max_draws: int | None = 1000,
    draws: bool = False,
) -> pd.DataFrame | xr.DataArray:
    """Return the chance that a stay in each state, once it ends, is followed by each other state.

    This is not the chance of a switch at a given step, which `plot_hazards` shows. With two states
    it is always 1, and from a state that is never left it is 0.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    conditions : dict or DataFrame, optional
        Covariates and groups, as in `exit_times`.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    draws : bool
        Return the draws, as in `exit_times`.

    Returns
    -------
    DataFrame or DataArray
        As from `exit_times`, with `next_state` after `state`.
    """
    fit = Fit.of(idata, model)
    return _under_conditions(fit, long_run.jump_matrices, conditions, prob, max_draws, draws)


def long_run_shares(
    idata: Draws,
    model: pm.Model | None = None,
    conditions: Cases = None,
    *,
    prob: float = 0.9,
    max_draws: int | None = 1000,
    draws: bool = False,
) -> pd.DataFrame | xr.DataArray:
    """Return the share of time that each state would take if the conditions were held for ever.

    It describes those conditions, and no real period. Where covariates move, the shares follow
    them with a delay, so the share over a season is neither the long-run share at its mean
    conditions nor the mean of the long-run shares along it. `time_in_states` gives what happened.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    conditions : dict or DataFrame, optional
        Covariates and groups, as in `exit_times`.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    draws : bool
        Return the draws, as in `exit_times`.

    Returns
    -------
    DataFrame or DataArray
        As from `exit_times`. States that are never left share all the time between them, each by
        the chance of ending up in it.
    """
    fit = Fit.of(idata, model)
    return _under_conditions(fit, long_run.shares_of_time, conditions, prob, max_draws, draws)


def steps_and_stays(fit: Fit, max_draws: int | None) -> np.ndarray:
    """Count the steps and the stays along each draw's path, as (2, draw, sequence, state)."""
    ends, shape, counts = fit.lengths.cumsum(), (len(fit.lengths), fit.n_states), []
    for values in fit.draws(max_draws):
        stays = fit.stays(fit.path(values))
        cell = np.searchsorted(ends, stays.start, side="right") * fit.n_states + stays.state
        counts.append([np.bincount(cell, x, np.prod(shape)) for x in (stays.length, None)])
    return np.reshape(counts, (-1, 2, *shape)).swapaxes(0, 1)


def _sequence_index(joined: Joined) -> tuple[dict[Hashable, pd.Index], list[Hashable]]:
    """Return the sequences' numbers and labels, and the names of those that tell them apart."""
    taken = ["mean", "lower", "upper", "n_stays", "chain", "draw", "state", joined.states.name]
    columns = sequence_columns(joined, joined.lengths.cumsum() - 1, taken)
    own = [name for name in columns if name != NUMBER]
    keys = [name for name in own if columns[name].is_unique][:1] or own
    if not keys or pd.MultiIndex.from_arrays([columns[x] for x in keys]).has_duplicates:
        keys = [NUMBER]
    return columns, keys


def share_table(joined: Joined, max_draws: int | None, prob: float = 0.9) -> pd.DataFrame:
    """Return the table of `time_in_states`."""
    counts = [steps_and_stays(part, max_draws) for part in joined.parts]
    steps, stays = np.concatenate(counts, axis=2)
    shares, (columns, keys) = steps / joined.lengths[:, None], _sequence_index(joined)
    table = pd.DataFrame(interval(shares.reshape(len(shares), -1), prob))
    table["n_stays"] = stays.mean(axis=0).ravel()
    states = joined.states
    for name, labels in columns.items():
        table[name] = labels.repeat(len(states)).array
    table[states.name] = states[np.tile(np.arange(len(states)), len(joined.lengths))].array
    return table.sort_values(NUMBER, kind="stable").set_index([*keys, states.name])


def time_in_states(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    prob: float = 0.9,
    max_draws: int | None = 1000,
    draws: bool = False,
) -> pd.DataFrame | xr.DataArray:
    """Return the share of each sequence's steps that was spent in each state.

    The interval is the doubt about what happened in that very sequence, and not how much another
    like it would differ. Steps without a reading count too.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    draws : bool
        Return the draws of the shares, as in `exit_times`.

    Returns
    -------
    DataFrame or DataArray
        The `mean`, `lower` and `upper` share, and the mean number of stays `n_stays`, which counts
        those that are cut off. The index is the sequence's label, or else its number, and then
        the state. If it takes both the `sequence` and the `group` column to tell the sequences
        apart, the index has both. The draws are (chain, draw, label, state); with both columns
        that dimension is the numbered `sequence`, and the labels are coordinates along it.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> shares = hsmm.time_in_states(idata)["mean"].unstack()
    >>> print(f"{shares.loc[0].sum():.2f}")
    1.00
    """
    fit = Fit.of(idata, model)
    if not draws:
        return share_table(Joined.of(fit), max_draws, prob)
    columns, keys = _sequence_index(Joined.of(fit))
    dim = keys[0] if len(keys) == 1 else NUMBER
    coords = {str(dim): columns.pop(dim).rename(str(dim)), "state": fit.states.rename("state")}
    others = {name: (str(dim), labels.to_numpy()) for name, labels in columns.items()}
    shares = steps_and_stays(fit, max_draws)[0] / fit.lengths[:, None]
    return fit.by_draw(shares, max_draws, **coords).assign_coords(others)
