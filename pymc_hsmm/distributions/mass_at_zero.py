"""A law on the positive numbers, with a chance of an exact zero beside it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_hsmm._compat import draw_from


class MassAtZeroRV(SymbolicRandomVariable):
    """Parameters: the chance of a zero, then the mean and the spread of the rest.

    A subclass gives that `rest`, as a function of those two and of PyMC's `size` and `rng`.
    """

    name = "mass_at_zero"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("MassAtZero", "\\operatorname{MassAtZero}")
    rest: Callable[..., TensorVariable]

    @classmethod
    def rv_op(cls, *given: TensorLike, size: Any, rng: Any = None) -> TensorVariable:
        params = [pt.as_tensor(x).astype("float64") for x in given]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        zero, mean, spread = (x.type() for x in params)
        next_rng, uniform = draw_from(pt.random.uniform, size=size, rng=rng)
        next_rng, rest = cls.rest(mean, spread, size=size, rng=next_rng).owner.outputs
        draws = pt.switch(uniform < zero, 0.0, rest)
        op = cls(inputs=[rng, size, zero, mean, spread], outputs=[next_rng, draws])
        return op(rng, size, *params)


@_logprob.register(MassAtZeroRV)
def _logp(
    op: MassAtZeroRV, values: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    [value], (zero, mean, spread) = values, params
    is_zero = pt.eq(value, 0)
    # The branch that is not taken must stay finite, or the gradient would be NaN.
    rest = pm.logp(type(op).rest(mean, spread), pt.switch(is_zero, mean, value), warn_rvs=False)
    logp = pt.log(pt.switch(is_zero, zero, 1 - zero)) + pt.switch(is_zero, 0, rest)
    return check_parameters(logp, zero >= 0, zero <= 1, msg="0 <= zero <= 1")


@_logcdf.register(MassAtZeroRV)
def _cdf(
    op: MassAtZeroRV, value: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    zero, mean, spread = params
    rest = pm.logcdf(type(op).rest(mean, spread), pt.switch(value > 0, value, mean), warn_rvs=False)
    return pt.switch(value < 0, -np.inf, pt.log(zero + (1 - zero) * (value > 0) * pt.exp(rest)))


@_support_point.register(MassAtZeroRV)
def _mean(
    op: MassAtZeroRV, rv: Any, rng: Any, size: Any, *params: TensorVariable
) -> TensorVariable:
    _, mean, _ = params
    return pt.full(size, mean)
