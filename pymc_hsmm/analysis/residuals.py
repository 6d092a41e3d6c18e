"""Observations on a common scale, where a true model gives white Normal noise."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtri

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.analysis.states import Filter
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.observations import Observation
from pymc_hsmm.graph.truth import Draw


def normal_scores(uniform: np.ndarray) -> np.ndarray:
    """Map probabilities to z, stopping at about 8 where a probability rounds to 1."""
    return ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))


class Quantiles:
    """Where each observation lies in its distribution given a path; NaN where it is missing.

    A count gets a random place within its own probability, the same for every draw.
    """

    def __init__(self, fit: Fit, observation: Observation, rng: np.random.Generator) -> None:
        self.name, self.values = fit.name, observation.values
        self.wrapped = observation.wrapped or observation.unseen is None
        dist, value = fit.reading.distribution(observation)
        try:
            if self.values.shape[:1] != (fit.n_steps,) or dist.owner.op.ndim_supp:
                raise NotImplementedError
            cdf = pt.exp(pm.logcdf(dist, value, warn_rvs=False))
        except NotImplementedError:
            raise UnsupportedModelError(
                f"Residuals of `{observation.name}` need one row per step and a univariate "
                "distribution that has a logcdf."
            ) from None
        if not dist.dtype.startswith("float"):
            share = rng.random(fit.reading.peek([value.shape])[0])
            cdf -= share * pt.exp(pm.logp(dist, value, warn_rvs=False))
        self.function = Function(fit.reading, [cdf])

    def __call__(self, values: Draw, path: np.ndarray) -> np.ndarray:
        cdf, seen = self.function(values | {self.name: path})[0], ~np.isnan(self.values)
        result = np.full(self.values.shape, np.nan)
        result[seen] = cdf[seen] if self.wrapped else cdf
        return result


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

    Returns
    -------
    Dataset with one variable for each observed one, (time,) or (time, column).
    """
    if scale not in ("normal", "uniform"):
        raise ValueError(f'`scale` must be "normal" or "uniform", not {scale!r}.')
    fit, rng = Fit.of(idata, model), np.random.default_rng(random_seed)
    quantiles = {o.name: Quantiles(fit, o, rng) for o in fit.reading.observations}
    totals = {name: np.zeros(q.values.shape) for name, q in quantiles.items()}
    run_filter, draws = Filter(fit), list(fit.draws(max_draws))
    for values in draws:
        for state, log_chance in enumerate(run_filter(values)[0]):
            path = np.full(fit.n_steps, state, "int16")
            for name, total in totals.items():
                total += (quantiles[name](values, path).T * np.exp(log_chance)).T / len(draws)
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
    return xr.Dataset(result)
