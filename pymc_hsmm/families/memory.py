"""Forecasts of readings that look back, along given paths of the states."""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorLike, TensorVariable
from scipy.special import logsumexp

from pymc_hsmm.distributions.noise import lengthened
from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels.entry import walk
from pymc_hsmm.screening.column_series import baseline

_NODES = np.linspace(-5, 2.5, 31)


def _precisions(nu: float) -> tuple[np.ndarray, np.ndarray]:
    """A Student shock is a Normal one of gamma precision. Return nodes and log weights for that."""
    if np.isinf(nu):
        return np.ones(1), np.zeros(1)
    logs = np.sinh(_NODES) * min(np.sqrt(2 / nu), 0.6)
    weights = nu / 2 * (logs - np.exp(logs)) + np.log(np.cosh(_NODES))
    return np.exp(logs), weights - logsumexp(weights)


def require_baseline(level: np.ndarray) -> np.ndarray:
    """Return the baseline of drifting noise, or raise if there is none yet."""
    if np.isnan(level).any():
        raise ValueError("Drifting noise cannot forecast a sequence before its first reading.")
    return level


class Memory(NamedTuple):
    """How a family that looks back scores a forecast.

    `params` are the mean, the scale, the degrees of freedom and the partial correlations. In a
    `regression`, an earlier value is set against the mean that this state had at its step. With
    `restarts`, a stay knows nothing of the values before it. With a `window`, means are counted
    from the `baseline`. `lengths` are those of the sequences, or empty for one.
    """

    params: list[TensorVariable]
    regression: bool
    restarts: bool = False
    window: int = 0
    lengths: TensorLike = ()

    @property
    def order(self) -> int:
        """How many earlier values a reading is pulled towards."""
        return len(self.params) - 3

    def simulate(
        self,
        earlier: np.ndarray,
        last: np.ndarray,
        params: np.ndarray,
        paths: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw the (step, path) values that follow the `last` readings of a column.

        `params` is (parameter, state, step), from the first of those readings on. `paths` is (path,
        step), from the last of them on. The `earlier` values count only towards the baseline.
        """
        states, steps = paths.T[1:], np.arange(last.size, params.shape[-1])[:, None]
        mu, sigma, nu, *own = params[:, states, steps]
        partials = np.array(own) * ((paths.T[:-1] == states) | (not self.restarts))
        lags = np.arange(1, self.order + 1)[:, None, None] * self.regression
        before = params[0, states, np.maximum(steps - lags, 0)]
        shocks = rng.normal(size=mu.shape) if np.isinf(nu[0, 0]) else rng.standard_t(nu, nu.shape)
        given = np.r_[earlier, last, np.full(len(states), np.nan)]

        def padded(x: np.ndarray) -> np.ndarray:
            result = np.zeros((*x.shape[:-2], given.size, len(paths)))
            result[..., -len(states) :, :] = x
            return result

        columns = np.repeat(given[:, None], len(paths), axis=1)
        arrays = (
            padded(mu),
            padded(sigma),
            padded(shocks),
            columns,
            padded(partials),
            padded(before),
        )
        opens, window = np.zeros(given.size, "int64"), np.array(self.window)
        return uninterrupted(walk.autoregress)(*arrays, opens, window)[-len(states) :]

    def log_density(
        self,
        y: np.ndarray,
        params: np.ndarray,
        paths: np.ndarray,
        origins: np.ndarray,
        horizons: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Score a column at each horizon, given its values before an origin, as (path, horizon).

        `y` is one sequence, and `params` is (parameter, state, time). Each of the `paths` begins
        at the step before its own origin. Given the precisions of the shocks, which are drawn but
        for the last, the forecast is Normal, and its moments follow step by step.
        """
        lags, nu = np.arange(len(params) - 3), params[2, 0, 0]
        seen = np.r_[-1, np.flatnonzero(~np.isnan(y))]
        steps = seen[np.maximum(np.searchsorted(seen, origins)[:, None] - 1 - lags, 0)]
        run = ((steps == origins[:, None] - 1 - lags) & (steps >= 0)).sum(axis=1)
        count = np.searchsorted(seen, origins) - 1
        level = require_baseline(baseline(y, [y.size])[origins]) if self.window else 0 * origins
        values = np.nan_to_num(np.column_stack([y[steps], level]))  # the lags, and the baseline
        covariance = np.zeros((*values.shape, lags.size + 1))
        scores, (nodes, log_weights) = np.zeros((len(paths), horizons.size)), _precisions(nu)
        for h, (last, states) in enumerate(pairwise(paths.T)):
            t = origins + h
            mu, sigma, _, *own = params[:, states, t]
            partials = np.array(own) * (lags[:, None] < np.maximum(run + h, steps[:, 0] >= 0))
            partials[0] **= t - steps[:, 0]
            partials *= (last == states) | (not self.restarts)
            weights: np.ndarray = np.transpose(reduce(lengthened, partials, []))
            shock = sigma**2 * (1 - partials**2).prod(axis=0)
            before = params[0, states[:, None], steps] if self.regression else mu[:, None]
            mean = mu - (weights * before).sum(axis=1)
            weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
            mean += (weights * values).sum(axis=1)
            cross = (covariance * weights[:, None]).sum(axis=2)
            carried = (cross * weights).sum(axis=1)
            if (wanted := horizons == h + 1).any():
                variance = carried[:, None] + shock[:, None] / nodes
                logs = np.nan_to_num(y[t] - mean)[:, None] ** 2 / variance
                logs = logsumexp(log_weights - (logs + np.log(2 * np.pi * variance)) / 2, axis=1)
                scores[:, wanted] = np.where(np.isnan(y[t]), 0, logs)[:, None]
            if np.isfinite(nu):
                shock = shock / rng.gamma(nu / 2, 2 / nu, len(paths))
            # The new value takes the first place, pushes the lags on, and moves the baseline.
            fading = bool(self.window) / np.clip(count + h + 1, 1, max(self.window, 1))
            takes = np.zeros(values.shape)
            takes[:, 0], takes[:, -1] = 1, fading
            move = np.tile(np.eye(lags.size + 1, k=-1), (len(paths), 1, 1))
            move[:, -1, -2], move[:, -1, -1] = 0, 1 - fading
            values = (move @ values[..., None])[..., 0] + takes * mean[:, None]
            move += takes[..., None] * weights[:, None]
            covariance = move @ covariance @ move.mT
            covariance += shock[:, None, None] * takes[..., None] * takes[:, None]
            steps = np.column_stack([t, steps[:, :-1]])
        return scores
