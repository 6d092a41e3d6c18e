"""Stays that may be more regular than Poisson ones."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_hsmm._compat import draw_from
from pymc_hsmm.distributions import ops, stay_scores
from pymc_hsmm.kernels.tables import GAMMA


class DiscreteGammaRV(SymbolicRandomVariable):
    name = "discrete_gamma"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("DiscreteGamma", "\\operatorname{DiscreteGamma}")

    @classmethod
    def rv_op(cls, *given: TensorLike, size: Any = None, rng: Any = None) -> TensorVariable:
        params = [pt.as_tensor(x).astype("float64") for x in given]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*params, ndims_params=cls.ndims_params)
        inner = [x.type() for x in params]
        next_rng, uniform = draw_from(pt.random.uniform, size=size, rng=rng)
        logs = (pt.log(x + pt.zeros_like(uniform)).ravel() for x in inner)
        flat = ops.stay_quantiles(*logs, pt.log1p(-uniform).ravel(), GAMMA)
        draws = pt.specify_shape(flat.reshape(uniform.shape, ndim=uniform.ndim), uniform.type.shape)
        return cls(inputs=[rng, size, *inner], outputs=[next_rng, draws])(rng, size, *params)


class DiscreteGamma(Discrete):
    """The gamma density on 1, 2, ..., for stays that can be as regular as a clock.

    The probability of d steps is proportional to d ** (alpha - 1) * exp(-alpha * d / mu).

    Parameters
    ----------
    mu : tensor_like of float
        The mean of the gamma density. The mean stay is within 1% of it for a `mu` of 3 or more
        and an `alpha` of 3 or more, and longer for less.
    alpha : tensor_like of float
        The shape: the variance is about mu**2 / alpha. Stays are narrower than Poisson ones where
        `alpha` exceeds `mu`, and geometric where it is 1. It acts between 5e-5 and 1.2e6.
    **kwargs
        Those of any PyMC distribution, such as `shape`.
    """

    rv_type = DiscreteGammaRV
    rv_op = DiscreteGammaRV.rv_op

    @classmethod
    def dist(cls, mu: TensorLike, alpha: TensorLike, **kwargs: Any) -> TensorVariable:
        return super().dist([mu, alpha], **kwargs)

    def support_point(rv: Any, size: Any, mu: TensorLike, alpha: TensorLike) -> Any:
        return stay_scores.typical(size, mu, alpha)

    def logp(value: Any, mu: TensorLike, alpha: TensorLike) -> Any:
        return stay_scores.logp(value, mu, alpha, GAMMA)

    def logcdf(value: Any, mu: TensorLike, alpha: TensorLike) -> Any:
        return stay_scores.logcdf(value, mu, alpha, GAMMA)
