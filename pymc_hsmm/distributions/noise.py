"""Autoregressive noise of any order, with Normal or Student shocks, that may restart or drift."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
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


class NoiseParameters(NamedTuple):
    """The parameters. The arrays are (time,) or (time, column), unless said otherwise.

    Attributes
    ----------
    mu, sigma : the stationary mean and, under Normal shocks, standard deviation
    partials : the partial correlation at each lag; any from -1 to 1 give a stationary process
    lengths : of the sequences, or empty for one
    nu : the degrees of freedom of Student shocks, a scalar
    fresh : true where the noise forgets its past
    window : a scalar; if given, `mu` is counted from a fading mean of about so many earlier values
    slopes, covariates : (time, ..., covariate) and (time, covariate), the part of `mu` that acts
        at once. Only the noise around it is carried over.
    """

    mu: TensorVariable
    sigma: TensorVariable
    partials: Sequence[TensorVariable]
    lengths: TensorVariable
    nu: TensorVariable | None = None
    fresh: TensorVariable | None = None
    window: TensorVariable | None = None
    slopes: TensorVariable | None = None
    covariates: TensorVariable | None = None

    def before(self, steps: Any) -> TensorVariable:
        """Return the mean against which each step sets the values of those earlier `steps`."""
        if self.slopes is None:
            return self.mu
        return self.mu - drift([self.slopes, self.covariates], steps)

    def around_baseline(self, value: TensorVariable) -> "NoiseParameters":
        """Add that fading mean to `mu`. A first value is its own."""
        if self.window is None:
            return self
        opens = opening(self.lengths, value.shape[0])
        level = ops.baseline(value.reshape((value.shape[0], -1)), opens, self.window)
        level = level.reshape(value.shape, ndim=value.ndim)
        level = pt.switch(pt.isnan(level), pt.switch(pt.isnan(value), 0.0, value), level)
        return self._replace(mu=self.mu + level, window=None)

    def remembered(self) -> Sequence[TensorVariable]:
        """Return the partial correlations, as 0 where the noise restarts."""
        if self.fresh is None:
            return self.partials
        return [pt.switch(self.fresh, 0.0, x) for x in self.partials]


def lengthened(weights: list[Any], partial: Any) -> list[Any]:
    """Take the weights of an autoregression one lag further, as Durbin and Levinson do."""
    return [*(a - partial * b for a, b in zip(weights, weights[::-1], strict=True)), partial]


def _unpacked(fields: Sequence[str], inputs: Sequence[TensorVariable]) -> NoiseParameters:
    return NoiseParameters(
        **dict(zip(fields, inputs, strict=False)), partials=inputs[len(fields) :]
    )


class NoiseRV(SymbolicRandomVariable):
    name = "autoregressive_noise"
    _print_name = ("AutoregressiveNoise", "\\operatorname{AutoregressiveNoise}")
    fields: tuple[str, ...]  # of `NoiseParameters`, in the order of the inputs; the partials follow

    @classmethod
    def given(cls, values: TensorVariable, noise: NoiseParameters) -> TensorVariable:
        """Draw the NaN entries of `values` forwards, and keep the rest."""
        named = {k: x for k, x in noise._asdict().items() if x is not None and k != "partials"}
        rng, outer = normalize_rng_param(None), [values, *named.values(), *noise.partials]
        known, *inner = (x.type() for x in outer)
        own, n_steps = _unpacked(list(named), inner), known.shape[0]
        column = (slice(None),) + (None,) * (values.ndim - 1)

        def flat(x: TensorVariable) -> TensorVariable:
            return pt.broadcast_to(x, tuple(known.shape)).reshape((n_steps, -1))

        law, params = (pt.random.normal, []) if own.nu is None else (pt.random.t, [own.nu])
        next_rng, shocks = draw_from(law, *params, size=flat(known).shape, rng=rng)
        lags = range(1, len(own.partials) + 1)
        before = [own.before(pt.maximum(pt.arange(n_steps) - k, 0)[column]) for k in lags]
        draws = ops.autoregress(
            flat(own.mu),
            flat(own.sigma),
            shocks,
            flat(known),
            pt.stack(list(map(flat, own.remembered()))),
            pt.stack(list(map(flat, before))),
            opening(own.lengths, n_steps),
            0 if own.window is None else own.window,
        )
        axes = [",".join(f"a{i}_{k}" for k in range(x.ndim)) for i, x in enumerate(outer)]
        op = cls(
            inputs=[rng, known, *inner],
            outputs=[next_rng, draws.reshape(known.shape, ndim=values.ndim)],
            extended_signature=f"[rng],({'),('.join(axes)})->[rng],()",
        )
        op.fields = tuple(named)
        return op(rng, *outer)


def noise_of(dist: TensorVariable) -> NoiseParameters:
    """Return the parameters of a `NoiseRV`."""
    return _unpacked(dist.owner.op.fields, dist.owner.inputs[2:])


def _conditional(
    value: TensorVariable, noise: NoiseParameters
) -> tuple[TensorVariable, TensorVariable]:
    """Return each step's law given the values seen before it, and the values without their NaN.

    Across a gap the last value pulls as in an AR(1) process, and the memory then builds up again.
    """
    past, noise = Past.of(value, noise.lengths), noise.around_baseline(value)
    column = (slice(None),) + (None,) * (value.ndim - 1)
    first, *others = noise.remembered()
    weights, lagged = [past.pull(first)], [past.value - noise.before(past.last)]
    share, step = 1 - weights[0] ** 2, pt.arange(value.shape[0])
    adjacent = unbroken = past.linked & pt.eq(past.gap, 1)
    for lag, partial in enumerate(others, 2):
        unbroken &= adjacent[pt.maximum(step - lag + 1, 0)]
        earlier, partial = pt.maximum(step - lag, 0), partial * unbroken
        lagged.append(past.filled[earlier] - noise.before(earlier[column]))
        weights, share = lengthened(weights, partial), share * (1 - partial**2)
    mean = sum((w * x for w, x in zip(weights, lagged, strict=True)), noise.mu)
    scale = noise.sigma * pt.sqrt(share)
    if noise.nu is None:
        return pm.Normal.dist(mean, scale), past.filled
    return pm.StudentT.dist(noise.nu, mu=mean, sigma=scale), past.filled


@_logprob.register(NoiseRV)
def _logp(op: NoiseRV, values: Any, rng: Any, given: Any, *params: Any, **kwargs: Any) -> Any:
    noise = _unpacked(op.fields, params)
    logp = pm.logp(*_conditional(values[0], noise), warn_rvs=False)
    scored = ~pt.isnan(values[0])
    if noise.window is not None:  # a first value has no baseline
        scored &= Past.of(values[0], noise.lengths).linked
    logp = pt.switch(scored, logp, 0.0)
    return check_parameters(logp, *(pt.abs(x) < 1 for x in noise.partials), msg="-1 < rho < 1")


@_logcdf.register(NoiseRV)
def _cdf(op: NoiseRV, value: Any, rng: Any, given: Any, *params: Any, **kwargs: Any) -> Any:
    return pm.logcdf(*_conditional(value, _unpacked(op.fields, params)), warn_rvs=False)


@_support_point.register(NoiseRV)
def _mean(op: NoiseRV, rv: Any, rng: Any, given: Any, mu: TensorVariable, *others: Any) -> Any:
    return pt.broadcast_to(mu, given.shape)
