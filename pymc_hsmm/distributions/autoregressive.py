"""Normal emissions with AR(1) noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_hsmm._compat import draw_from
from pymc_hsmm.distributions import ops


def opening(lengths: TensorLike, n_steps: Any) -> Any:
    """Return 1 at the first step of each sequence. Empty `lengths` mean one sequence."""
    return pt.zeros((n_steps,), "int64")[lengths.cumsum() - lengths].set(1)[0].set(1)


def drift(trend: Sequence[TensorVariable], last: TensorVariable) -> Any:
    """Return how far the covariates have moved each step's mean since the step `last`."""
    slopes, covariates = trend
    now = covariates.dimshuffle(0, *"x" * (last.ndim - 1), 1)
    return (slopes * (now - covariates[last])).sum(axis=-1)


class AutoregressiveNormalRV(SymbolicRandomVariable):
    name = "autoregressive_normal"
    _print_name = ("AutoregressiveNormal", "\\operatorname{AutoregressiveNormal}")

    @classmethod
    def given(
        cls,
        values: Any,
        mu: TensorLike,
        sigma: TensorLike,
        rho: TensorLike,
        lengths: TensorLike,
        *trend: TensorVariable,
    ) -> Any:
        """Draw the NaN entries of `values` forwards, and keep the rest.

        `trend` is the slopes (time, ..., covariate) and the covariates (time, covariate) that are
        part of `mu`. They act at once, and only the noise around them is carried over.
        """
        rng = normalize_rng_param(None)
        outer = [values, mu, sigma, rho, lengths, *trend]
        inner = [x.type() for x in outer]
        n_steps, arrays = inner[0].shape[0], inner[:4]
        opens = opening(inner[4], n_steps)
        if trend:
            column = (slice(None),) + (None,) * (values.ndim - 1)
            moved = drift(inner[5:], pt.maximum(pt.arange(n_steps) - 1, 0)[column])
            arrays[1] = inner[1] + (1 - opens[column]) * moved * inner[3] / (1 - inner[3])
        flat = [x.reshape((n_steps, -1)) for x in pt.broadcast_arrays(*arrays)]
        next_rng, noise = draw_from(pt.random.normal, size=flat[0].shape, rng=rng)
        draws = ops.autoregress(*flat[1:], noise, flat[0], opens)
        axes = [",".join(f"a{i}_{k}" for k in range(x.ndim)) for i, x in enumerate(outer)]
        op = cls(
            inputs=[rng, *inner],
            outputs=[next_rng, draws.reshape(inner[0].shape, ndim=values.ndim)],
            extended_signature=f"[rng],({'),('.join(axes)})->[rng],()",
        )
        return op(rng, *outer)


class Past(NamedTuple):
    """For each step, the `last` one seen, its `value`, and whether it is `linked` to this one."""

    filled: TensorVariable  # all values, without their NaN
    last: TensorVariable
    value: TensorVariable
    linked: TensorVariable
    gap: TensorVariable

    @classmethod
    def of(cls, value: TensorVariable, lengths: TensorLike) -> "Past":
        column = (slice(None),) + (None,) * (value.ndim - 1)
        step, missing = pt.arange(value.shape[0]), pt.isnan(value)
        filled = pt.switch(missing, 0.0, value)
        seen = (~missing).astype("int64")
        n_seen = seen.cumsum(axis=0) - seen  # strictly before each step
        seen_first = pt.argsort(missing * value.shape[0] + step[column], axis=0)
        last = pt.take_along_axis(seen_first, pt.maximum(n_seen - 1, 0), axis=0)
        sequence = opening(lengths, value.shape[0]).cumsum()
        linked = (n_seen > 0) & pt.eq(sequence[last], sequence[column])
        gap = pt.switch(linked, step[column] - last, 1)
        return cls(filled, last, pt.take_along_axis(filled, last, axis=0), linked, gap)

    def pull(self, rho: TensorLike) -> TensorVariable:
        """Return the correlation with that value."""
        return self.linked * pt.switch(pt.eq(self.gap, 1), rho, rho ** pt.maximum(self.gap, 2))


def _conditional(
    value: Any, mu: TensorLike, sigma: TensorLike, rho: TensorLike, lengths: TensorLike, *trend: Any
) -> tuple[Any, Any]:
    """Return each step's Normal given the last value seen, and the values without their NaN."""
    past = Past.of(value, lengths)
    pull, before = past.pull(rho), mu - drift(trend, past.last) if trend else mu
    mean = mu + pull * (past.value - before)
    return pm.Normal.dist(mean, sigma * pt.sqrt(1 - pull**2)), past.filled


@_logprob.register(AutoregressiveNormalRV)
def _logp(op: Any, values: Any, rng: Any, given: Any, *params: Any, **kwargs: Any) -> Any:
    logp = pm.logp(*_conditional(values[0], *params), warn_rvs=False)
    logp = pt.switch(pt.isnan(values[0]), 0.0, logp)
    return check_parameters(logp, pt.abs(params[2]) < 1, msg="-1 < rho < 1")


@_logcdf.register(AutoregressiveNormalRV)
def _cdf(op: Any, value: Any, rng: Any, given: Any, *params: Any, **kwargs: Any) -> Any:
    return pm.logcdf(*_conditional(value, *params), warn_rvs=False)


@_support_point.register(AutoregressiveNormalRV)
def _mean(op: Any, rv: Any, rng: Any, given: Any, mu: TensorLike, *others: Any) -> Any:
    return pt.broadcast_to(mu, given.shape)


class AutoregressiveNormal(Distribution):
    """Normal observations that are pulled towards the previous one.

    Given the last value seen, k steps earlier, y[t] is Normal with mean
    mu[t] + rho[t]**k (y[t-k] - mu[t]) and variance sigma[t]**2 (1 - rho[t]**(2k)). Inside a stay
    that is a stationary AR(1) process, with NaN values summed out exactly.

    Parameters
    ----------
    mu, sigma, rho : tensor_like, (time,) or (time, column)
        The stationary mean and standard deviation, and the lag-one correlation.
    lengths : sequence of int, optional
        The chain's `lengths`, so that no sequence looks back into another.
    shape : tuple of int, optional
        Its shape, where neither the parameters nor `dims` give it.
    """

    rv_type = AutoregressiveNormalRV

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        if observed is not None and not isinstance(observed, Variable):
            # As a tensor, the NaN values are left to this distribution and not imputed by PyMC.
            observed = pt.constant(np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan))
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: TensorLike,
        sigma: TensorLike,
        rho: TensorLike,
        lengths: TensorLike | None = None,
        *,
        shape: TensorLike | None = None,
    ) -> TensorVariable:
        mu, sigma, rho = (pt.as_tensor(x).astype("float64") for x in (mu, sigma, rho))
        shape = pt.broadcast_shape(mu, sigma, rho) if shape is None else shape
        unknown = pt.full(tuple(shape) if isinstance(shape, tuple | list) else (shape,), np.nan)
        if unknown.ndim not in (1, 2):
            raise ValueError("AutoregressiveNormal has shape (time,) or (time, column).")
        lengths = pt.as_tensor(np.zeros(0) if lengths is None else lengths).astype("int64")
        return AutoregressiveNormalRV.given(unknown.astype("float64"), mu, sigma, rho, lengths)
