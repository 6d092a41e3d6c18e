"""Normal readings that are pulled towards the last one seen, with correlation `rho`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import stats

from pymc_hsmm.distributions.autoregressive import AutoregressiveNormal, AutoregressiveNormalRV
from pymc_hsmm.distributions.expressions import peek
from pymc_hsmm.families.base import Family, Memory
from pymc_hsmm.families.block import Block


def _log_density(
    regression: bool, y: np.ndarray, params: np.ndarray, paths: np.ndarray, origin: int
) -> np.ndarray:
    """Along each path the forecast is Normal, and its moments follow step by step.

    In a `regression`, the last value is set against the mean that this state had at its step.
    """
    last = pd.DataFrame(y[:origin]).notna()[::-1].idxmax().to_numpy()
    gap, value = origin - last, y[last, np.arange(y.shape[1])]
    variance, scores = 0.0, np.empty(paths.shape)
    for h, states in enumerate(paths.T):
        mu, sigma, rho = np.moveaxis(params[states, :, origin + h], 1, 0)
        pull = rho ** (gap if h == 0 else 1) * ~np.isnan(value)
        then = last if h == 0 else origin + h - 1
        before = params[states[:, None], 0, then, np.arange(y.shape[1])] if regression else mu
        value = mu + pull * (np.nan_to_num(value) - before)
        variance = pull**2 * variance + sigma**2 * (1 - pull**2)
        scores[:, h] = np.nansum(stats.norm.logpdf(y[origin + h], value, np.sqrt(variance)), axis=1)
    return scores


class Autoregressive(Family):
    ops = (AutoregressiveNormalRV,)
    own_gaps = True
    censorable = False

    def distribution(self, block: Block) -> TensorVariable:
        mean, spread = block.real_mean(), block.spread(block.exact)
        variance = block.variance(spread)[block.states]
        rho = block.each_step("rho", pm.Uniform.dist(-1.0, 1.0), (-1, 1))
        if block.priors == "weak" and np.any(spread.floor):  # the shocks must not collapse either
            variance = pt.maximum(variance, spread.floor**2 / (1 - rho**2))
        sigma = pt.sqrt(variance)
        dist = AutoregressiveNormal.dist(mean, sigma, rho, block.lengths, shape=block.shape)
        if not block.covariates:
            return dist
        return AutoregressiveNormalRV.given(*dist.owner.inputs[1:], *block.trend())

    def marginal(self, dist: TensorVariable) -> TensorVariable:
        _, given, mu, sigma, *_ = dist.owner.inputs
        return pm.Normal.dist(mu, sigma, shape=tuple(peek(given.shape)))

    def over_steps(
        self,
        dist: TensorVariable,
        resized: Callable[[TensorVariable], TensorVariable],
        shape: tuple[int, ...],
        lengths: np.ndarray,
        n_fitted: int,
    ) -> TensorVariable:
        _, _, mu, sigma, rho, own, *trend = dist.owner.inputs
        # One that was declared without `lengths` looks back across the ends of sequences.
        if peek(own).size or n_fitted == 1:
            own = pt.constant(lengths.astype("int64"))
        unknown = pt.full(shape, np.nan, "float64")
        params = *map(resized, (mu, sigma, rho)), own, *map(resized, trend)
        return AutoregressiveNormalRV.given(unknown, *params)

    def completed(self, dist: TensorVariable, y: np.ndarray) -> TensorVariable:
        _, _, *params = dist.owner.inputs
        return AutoregressiveNormalRV.given(pt.constant(y), *params)

    def memory(self, dist: TensorVariable) -> Memory:
        _, _, mu, sigma, rho, _, *trend = dist.owner.inputs
        return Memory([mu, sigma, rho], partial(_log_density, bool(trend)))
