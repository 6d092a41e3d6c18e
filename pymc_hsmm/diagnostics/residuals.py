"""Observations on a common scale, where a true model gives white Normal noise."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.sequences import with_sequences
from pymc_hsmm.posterior.stay_residuals import Quantiles, normal_scores
from pymc_hsmm.predict.decoding import Filter


def _cases(staying: np.ndarray, entering: np.ndarray | None) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield paths, and for each step the chance that it is as in that path."""
    n_states, n_steps = staying.shape
    even = np.arange(n_steps) % 2 == 0
    for state in range(n_states):
        yield np.full(n_steps, state, "int16"), staying[state]
        if entering is not None:
            for own in (even, ~even):
                path = np.where(own, state, (state + 1) % n_states)
                yield path.astype("int16"), entering[state] * own


def pseudo_residuals(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    scale: str = "normal",
    max_draws: int | None = 40,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Return each observation's place in its one-step-ahead forecast, states summed out.

    Under a true model these are independent, and standard Normal (`scale="normal"`) or uniform
    (`scale="uniform"`). Counts are randomised within their probability.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    scale : {"normal", "uniform"}
        The law that the residuals of a true model follow.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    Dataset
        One variable for each observed one, (time,) or (time, column).
    """
    if scale not in ("normal", "uniform"):
        raise ValueError(f'`scale` must be "normal" or "uniform", not {scale!r}.')
    fit, rng = Fit.of(idata, model), np.random.default_rng(random_seed)
    quantiles = {o.name: Quantiles(fit, o, rng) for o in fit.reading.observations}
    totals = {name: np.zeros(q.values.shape) for name, q in quantiles.items()}
    run_filter, draws = Filter(fit), list(fit.draws(max_draws))
    for values in draws:
        for path, chance in _cases(*run_filter.chances(values)):
            for name, total in totals.items():
                total += (quantiles[name](values, path).T * chance).T / len(draws)
    result = {}
    for name, total in totals.items():
        named = fit.model.named_vars_to_dims.get(name, ())[1:]
        dims = named or [f"{name}_dim_{axis}" for axis in range(1, total.ndim)]
        coords = {dim: list(fit.model.coords[dim]) for dim in named if fit.model.coords[dim]}
        result[name] = xr.DataArray(
            normal_scores(total) if scale == "normal" else total,
            {fit.time.name: fit.time} | coords,
            [fit.time.name, *dims],
        )
    return with_sequences(fit, xr.Dataset(result))
