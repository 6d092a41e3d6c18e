"""A continuous distribution with point masses beside it, at an exact zero or an exact one."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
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


class PointMassRV(SymbolicRandomVariable):
    """Parameters: a chance for each of the `points`, then the mean and the spread of the rest.

    Each chance is among the values that are at no earlier point. A subclass gives the `rest`, as a
    function of those two and of PyMC's `size` and `rng`.
    """

    name = "point_mass"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("PointMass", "\\operatorname{PointMass}")
    points: tuple[float, ...] = (0.0,)
    rest: Callable[..., TensorVariable]

    @classmethod
    def rv_op(cls, *given: TensorLike, size: Any, rng: Any = None) -> TensorVariable:
        params = [pt.as_tensor(x).astype("float64") for x in given]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        *chances, mean, spread = inner = [x.type() for x in params]
        next_rng, uniform = draw_from(pt.random.uniform, size=size, rng=rng)
        next_rng, draws = cls.rest(mean, spread, size=size, rng=next_rng).owner.outputs
        taken = 0.0
        for point, mass in cls.masses(chances):
            draws = pt.switch((taken <= uniform) & (uniform < taken + mass), point, draws)
            taken += mass
        return cls(inputs=[rng, size, *inner], outputs=[next_rng, draws])(rng, size, *params)

    @classmethod
    def masses(cls, chances: Sequence[TensorVariable]) -> Iterator[tuple[float, TensorVariable]]:
        """Yield each point with its probability."""
        for i, point in enumerate(cls.points):
            yield point, reduce(pt.mul, [1 - x for x in chances[:i]], chances[i])

    @classmethod
    def at_a_point(cls, value: TensorVariable) -> TensorVariable:
        return reduce(pt.or_, [pt.eq(value, point) for point in cls.points])


@_logprob.register(PointMassRV)
def _logp(
    op: PointMassRV, values: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    [value], (*chances, mean, spread) = values, params
    # The branch that is not taken must stay finite, or the gradient would be NaN.
    inside = pt.switch(op.at_a_point(value), mean, value)
    logp = pm.logp(type(op).rest(mean, spread), inside, warn_rvs=False)
    for point, chance in zip(op.points[::-1], chances[::-1], strict=True):
        here = pt.eq(value, point)
        logp = pt.log(pt.switch(here, chance, 1 - chance)) + pt.switch(here, 0, logp)
    valid = [(chance >= 0) & (chance <= 1) for chance in chances]
    return check_parameters(logp, *valid, msg="0 <= the chance of a point <= 1")


@_logcdf.register(PointMassRV)
def _cdf(
    op: PointMassRV, value: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    *chances, mean, spread = params
    rest = pm.logcdf(type(op).rest(mean, spread), pt.switch(value > 0, value, mean), warn_rvs=False)
    total = pt.mul(*(1 - chance for chance in chances), value > 0, pt.exp(rest))
    for point, mass in op.masses(chances):
        total += mass * (value >= point)
    return pt.switch(value < 0, -np.inf, pt.log(total))


@_support_point.register(PointMassRV)
def _mean(op: PointMassRV, rv: Any, rng: Any, size: Any, *params: TensorVariable) -> TensorVariable:
    return pt.full(size, params[-2])
