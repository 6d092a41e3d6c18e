"""Readings with detection limits, scored by tails that keep their digits.

`pm.Censored` takes an upper tail as 1 - cdf, which is 0 from about 1e-16 down, and a lower one as
the logarithm of a number that underflows. One such reading makes the logp of a start infinite.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.dist_math import normal_lcdf
from pymc.distributions.distribution import _support_point, support_point
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorLike, TensorVariable

from pymc_hsmm.distributions.point_masses import PointMassRV
from pymc_hsmm.symbolic.expressions import made_by, stored_value

_TINY = 1e-290  # a tail below this is about to underflow


class DetectionLimitsRV(CensoredRV):
    """Inputs: a distribution, and its lower and upper limits, which may be infinite."""

    inline_logprob = False

    @classmethod
    def rv_op(cls, dist: TensorVariable, lower: TensorLike, upper: TensorLike) -> TensorVariable:
        outer = [dist, *(pt.as_tensor(x).astype("float64") for x in (lower, upper))]
        inner = [x.type() for x in outer]
        return cls(inputs=inner, outputs=[pt.clip(*inner).astype(dist.dtype)])(*outer)


def _tail(dist: TensorVariable, x: TensorVariable, upper: bool) -> TensorVariable:
    """Return P(value >= x) if `upper`, and else P(value <= x), without subtracting from 1."""
    op, sign = dist.owner.op, -1 if upper else 1
    if isinstance(op, MixtureRV):  # an extra zero, and counts
        _, weights, _, counts = dist.owner.inputs
        return weights[..., 0] * (sign * x >= 0) + weights[..., 1] * _tail(counts, x, upper)
    params = op.dist_params(dist.owner)
    if isinstance(op, PointMassRV):
        *chances, mean, spread = params
        at_a_point = op.at_a_point(x)
        rest = _tail(op.rest(mean, spread), pt.switch(at_a_point, mean, x), upper)
        rest = pt.switch(at_a_point, pt.eq(x, 0) if upper else x > 0, rest)
        masses = [mass * (sign * (x - point) >= 0) for point, mass in op.masses(chances)]
        return pt.add(pt.mul(rest, *(1 - chance for chance in chances)), *masses)
    if made_by(dist, pm.LogNormal.rv_type):
        return pt.erfc(sign * (params[0] - pt.log(x)) / (params[1] * np.sqrt(2))) / 2
    if made_by(dist, pm.StudentT.rv_type):
        nu, mu, sigma = params
        t = sign * (x - mu) / sigma
        far = pt.sqrt(t**2 + nu) + pt.abs(t)
        odds = pt.switch(t > 0, far**2 / nu, nu / far**2)
        return pt.betainc(nu / 2, nu / 2, odds / (1 + odds))
    if made_by(dist, pm.Weibull.rv_type):
        cumulative_hazard = (x / params[1]) ** params[0]
        return pt.exp(-cumulative_hazard) if upper else -pt.expm1(-cumulative_hazard)
    if made_by(dist, pm.Gamma.rv_type):
        return (pt.gammaincc if upper else pt.gammainc)(params[0], x / params[1])
    if made_by(dist, pm.Beta.rv_type):
        return pt.betainc(*params[::-1], 1 - x) if upper else pt.betainc(*params, x)
    least = pt.maximum(x, 1.0)  # a count is surely at least 0
    if made_by(dist, pm.Poisson.rv_type):
        [mu] = params
        return pt.switch(x > 0, pt.gammainc(least, mu), 1) if upper else pt.gammaincc(x + 1.0, mu)
    if made_by(dist, pm.NegativeBinomial.rv_type):
        n, p = params
        return (
            pt.switch(x > 0, pt.betainc(least, n, 1 - p), 1) if upper else pt.betainc(n, x + 1.0, p)
        )
    raise NotImplementedError(f"{op} has no detection limits.")


def _log_density(dist: TensorVariable, x: TensorVariable) -> TensorVariable:
    """PyMC leaves a mixture's logp for a compiler to keep from underflowing."""
    if not made_by(dist, MixtureRV):
        return pm.logp(dist, x, warn_rvs=False)
    _, weights, _, counts = dist.owner.inputs
    counted = pt.log(weights[..., 1]) + pm.logp(counts, x, warn_rvs=False)
    return pt.switch(pt.eq(x, 0), pt.log(weights[..., 0] + pt.exp(counted)), counted)


def _log_tail(
    dist: TensorVariable, x: TensorVariable, upper: bool, log_density: TensorVariable
) -> TensorVariable:
    """Where the tail underflows, the density stands in: they differ by a few of over 660 nats."""
    if made_by(dist, pm.Normal.rv_type):
        mu, sigma = dist.owner.op.dist_params(dist.owner)
        return normal_lcdf(x, sigma, mu) if upper else normal_lcdf(mu, sigma, x)
    tail = _tail(dist, x, upper)
    return pt.switch(tail > _TINY, pt.log(pt.switch(tail > _TINY, tail, 1)), log_density)


@_logprob.register(DetectionLimitsRV)
def _logp(op: Any, values: Any, dist: Any, lower: Any, upper: Any, **kwargs: Any) -> TensorVariable:
    [value] = values
    logp = density = _log_density(dist, value)
    for limit, is_upper in [(lower, False), (upper, True)]:
        if (fixed := stored_value(limit)) is None or np.isfinite(fixed).any():
            logp = pt.switch(pt.eq(value, limit), _log_tail(dist, value, is_upper, density), logp)
    return pt.switch((value < lower) | (value > upper), -np.inf, logp)


@_support_point.register(DetectionLimitsRV)
def _within(op: Any, rv: Any, dist: Any, lower: Any, upper: Any) -> TensorVariable:
    return pt.clip(support_point(dist), lower, upper).astype(dist.dtype)


@_change_dist_size.register(DetectionLimitsRV)
def _resized(op: Any, rv: Any, new_size: Any, expand: bool = False) -> TensorVariable:
    dist, lower, upper = rv.owner.inputs
    return DetectionLimitsRV.rv_op(change_dist_size(dist, new_size, expand), lower, upper)
