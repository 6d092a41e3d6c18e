"""Counts that start at 1.

Both draw without rejection: given that a Poisson process has an event in [0, 1], place the first
one, then count the rest.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_hsmm._compat import draw_from
from pymc_hsmm.distributions import ops
from pymc_hsmm.kernels.negbinomial import COMPLETE, RIGHT_CENSORED

_TINY, _HUGE = 1e-300, 1e15  # NumPy refuses Poisson rates near the limit of int64


def _score(value: Any, mu: TensorLike, alpha: TensorLike, censoring: int) -> Any:
    value, mu, alpha = pt.broadcast_arrays(*map(pt.as_tensor, (value, mu, alpha)))
    d = value.ravel().astype("int64")
    scores = ops.score_stays(
        pt.log(mu).ravel(), pt.log(alpha).ravel(), d, pt.full_like(d, censoring)
    )
    return scores.reshape(value.shape, ndim=value.ndim)


def _logp(value: Any, mu: TensorLike, alpha: TensorLike) -> Any:
    logp = pt.switch(pt.eq(value, pt.floor(value)), _score(value, mu, alpha, COMPLETE), -np.inf)
    return check_parameters(logp, mu >= 0, alpha > 0, msg="mu >= 0, alpha > 0")


def _logcdf(value: Any, mu: TensorLike, alpha: TensorLike) -> Any:
    above = _score(pt.clip(value, 1, _HUGE) + 1, mu, alpha, RIGHT_CENSORED)
    logcdf = pt.switch(value < 1, -np.inf, pt.log1mexp(above))
    return check_parameters(logcdf, mu >= 0, alpha > 0, msg="mu >= 0, alpha > 0")


def _typical(size: Any, mu: TensorLike, *others: Any) -> Any:
    point = pt.broadcast_arrays(pt.floor(pt.clip(mu, 1, _HUGE)), *others)[0]
    return point if rv_size_is_none(size) else pt.full(size, point)


class _CountRV(SymbolicRandomVariable):
    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> Any:
        params = tuple(pt.as_tensor(param).astype("float64") for param in params)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*params, ndims_params=cls.ndims_params)
        inner = [param.type() for param in params]
        next_rng, uniform = draw_from(pt.random.uniform, size=size, rng=rng)
        next_rng, rest = cls.later_rate(
            next_rng, uniform, pt.clip(inner[0], _TINY, _HUGE), *inner[1:]
        )
        next_rng, count = draw_from(pt.random.poisson, pt.clip(rest, 0, _HUGE), rng=next_rng)
        return cls(inputs=[rng, size, *inner], outputs=[next_rng, 1 + count])(rng, size, *params)


class ZeroTruncatedPoissonRV(_CountRV):
    name = "zero_truncated_poisson"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("ZeroTruncatedPoisson", "\\operatorname{ZeroTruncatedPoisson}")

    @staticmethod
    def later_rate(rng: Any, uniform: Any, mu: TensorLike) -> tuple[Any, Any]:
        return rng, mu + pt.log1p(uniform * pt.expm1(-mu))


class ZeroTruncatedNegativeBinomialRV(_CountRV):
    name = "zero_truncated_negative_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("ZeroTruncatedNegativeBinomial", "\\operatorname{ZeroTruncatedNegBinomial}")

    @staticmethod
    def later_rate(rng: Any, uniform: Any, mu: TensorLike, alpha: TensorLike) -> tuple[Any, Any]:
        alpha = pt.minimum(alpha, _HUGE)
        some = -pt.expm1(-alpha * pt.log1p(mu / alpha))
        first = pt.expm1(-pt.log1p(-uniform * some) / alpha) * alpha / mu
        rng, gamma = draw_from(
            pt.random.gamma, pt.broadcast_to(alpha + 1, first.shape), scale=1.0, rng=rng
        )
        return rng, gamma * (1 - first) / (alpha / mu + first)


class ZeroTruncatedPoisson(Discrete):
    """A Poisson count, given that it is at least 1.

    Parameters
    ----------
    mu : tensor_like of float
        The rate before truncation. The mean is mu / (1 - exp(-mu)).
    **kwargs
        Those of any PyMC distribution, such as `shape`.
    """

    rv_type = ZeroTruncatedPoissonRV
    rv_op = ZeroTruncatedPoissonRV.rv_op

    @classmethod
    def dist(cls, mu: TensorLike, **kwargs: Any) -> TensorVariable:
        return super().dist([mu], **kwargs)

    def support_point(rv: Any, size: Any, mu: TensorLike) -> Any:
        return _typical(size, mu)

    def logp(value: Any, mu: TensorLike) -> Any:
        return _logp(value, mu, pt.constant(np.inf))

    def logcdf(value: Any, mu: TensorLike) -> Any:
        return _logcdf(value, mu, pt.constant(np.inf))


class ZeroTruncatedNegativeBinomial(Discrete):
    """A negative binomial count, given that it is at least 1.

    Parameters
    ----------
    mu : tensor_like of float
        The mean before truncation.
    alpha : tensor_like of float
        The shape: before truncation the variance is mu + mu**2 / alpha. At 1 the law is
        geometric, and a large value gives the Poisson.
    **kwargs
        Those of any PyMC distribution, such as `shape`.
    """

    rv_type = ZeroTruncatedNegativeBinomialRV
    rv_op = ZeroTruncatedNegativeBinomialRV.rv_op

    @classmethod
    def dist(cls, mu: TensorLike, alpha: TensorLike, **kwargs: Any) -> TensorVariable:
        return super().dist([mu, alpha], **kwargs)

    def support_point(rv: Any, size: Any, mu: TensorLike, alpha: TensorLike) -> Any:
        return _typical(size, mu, alpha)

    def logp(value: Any, mu: TensorLike, alpha: TensorLike) -> Any:
        return _logp(value, mu, alpha)

    def logcdf(value: Any, mu: TensorLike, alpha: TensorLike) -> Any:
        return _logcdf(value, mu, alpha)
