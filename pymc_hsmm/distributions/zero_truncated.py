"""Counts that start at 1.

Both draw without rejection: given that a Poisson process has an event in [0, 1], place the first
one, then count the rest.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_hsmm._compat import draw_from
from pymc_hsmm.distributions import stay_scores
from pymc_hsmm.distributions.stay_scores import LONGEST
from pymc_hsmm.kernels.tables import NEGATIVE_BINOMIAL

_TINY = 1e-300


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
            next_rng, uniform, pt.clip(inner[0], _TINY, LONGEST), *inner[1:]
        )
        next_rng, count = draw_from(pt.random.poisson, pt.clip(rest, 0, LONGEST), rng=next_rng)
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
        alpha = pt.minimum(alpha, LONGEST)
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
        return stay_scores.typical(size, mu)

    def logp(value: Any, mu: TensorLike) -> Any:
        return stay_scores.logp(value, mu, pt.constant(np.inf), NEGATIVE_BINOMIAL)

    def logcdf(value: Any, mu: TensorLike) -> Any:
        return stay_scores.logcdf(value, mu, pt.constant(np.inf), NEGATIVE_BINOMIAL)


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
        return stay_scores.typical(size, mu, alpha)

    def logp(value: Any, mu: TensorLike, alpha: TensorLike) -> Any:
        return stay_scores.logp(value, mu, alpha, NEGATIVE_BINOMIAL)

    def logcdf(value: Any, mu: TensorLike, alpha: TensorLike) -> Any:
        return stay_scores.logcdf(value, mu, alpha, NEGATIVE_BINOMIAL)
