"""The default prior of a state's variance."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_hsmm._compat import draw_from
from pymc_hsmm.symbolic.expressions import peek

SHAPE = 0.5  # of the inverse gamma: the weight of one observation


def _mass(scale: TensorVariable, floor: TensorVariable) -> TensorVariable:
    """Return the share of the whole inverse gamma that lies above the floor."""
    return pt.switch(floor > 0, pt.erf(pt.sqrt(scale / pt.switch(floor > 0, floor, 1))), 1)


class VarianceRV(SymbolicRandomVariable):
    name = "variance"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("Variance", "\\operatorname{Variance}")

    @classmethod
    def rv_op(cls, *given: TensorLike, size: Any = None, rng: Any = None) -> TensorVariable:
        params = [pt.as_tensor(x).astype("float64") for x in given]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*params, ndims_params=cls.ndims_params)
        scale, floor, start = (x.type() for x in params)
        next_rng, uniform = draw_from(pt.random.uniform, size=size, rng=rng)
        draws = scale / pt.erfinv(uniform * _mass(scale, floor)) ** 2
        op = cls(inputs=[rng, size, scale, floor, start], outputs=[next_rng, draws])
        return op(rng, size, *params)


class Variance(Continuous):
    """InverseGamma(1/2, `scale`), cut off below `floor`. It is conjugate to the Normal.

    Samplers begin at `start`: the mode lies far below any variance of the data.
    """

    rv_type = VarianceRV
    rv_op = VarianceRV.rv_op

    @classmethod
    def dist(
        cls, scale: TensorLike, floor: TensorLike, start: TensorLike, **kwargs: Any
    ) -> TensorVariable:
        return super().dist([scale, floor, start], **kwargs)

    def support_point(
        rv: Any, size: TensorVariable, scale: TensorLike, floor: TensorLike, start: TensorLike
    ) -> TensorVariable:
        return pt.full(size, start + floor)

    def logp(value: Any, scale: TensorLike, floor: TensorLike, start: TensorLike) -> TensorVariable:
        logp = 0.5 * pt.log(scale / np.pi) - 1.5 * pt.log(value) - scale / value
        logp = pt.switch(
            (value > 0) & (value >= floor), logp - pt.log(_mass(scale, floor)), -np.inf
        )
        return check_parameters(logp, scale > 0, floor >= 0, msg="scale > 0, floor >= 0")


def _bounds(rng: Any, size: Any, scale: Any, floor: TensorVariable, start: Any) -> tuple[Any, None]:
    return floor, None


ABOVE_FLOOR = transforms.Interval(bounds_fn=_bounds)


def floor_of(rv: TensorVariable) -> np.ndarray:
    """Return the floor of a `Variance`."""
    _, floor, _ = rv.owner.op.dist_params(rv.owner)
    return peek(floor)


@transforms._default_transform.register(VarianceRV)
def _transform(op: VarianceRV, rv: TensorVariable) -> Transform:
    return ABOVE_FLOOR if floor_of(rv).any() else transforms.log
