"""The logp, logcdf and support point of the distributions whose formulas the kernels know."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorLike

from pymc_hsmm.distributions import ops
from pymc_hsmm.kernels.negbinomial import COMPLETE, RIGHT_CENSORED

LONGEST = 1e15  # NumPy refuses Poisson rates near the limit of int64


def _score(value: Any, mu: TensorLike, alpha: TensorLike, family: int, censoring: int) -> Any:
    value, mu, alpha = pt.broadcast_arrays(*map(pt.as_tensor, (value, mu, alpha)))
    d = value.ravel().astype("int64")
    scores = ops.score_stays(
        pt.log(mu).ravel(), pt.log(alpha).ravel(), d, pt.full_like(d, censoring), family
    )
    return scores.reshape(value.shape, ndim=value.ndim)


def logp(value: Any, mu: TensorLike, alpha: TensorLike, family: int) -> Any:
    logp = pt.switch(
        pt.eq(value, pt.floor(value)), _score(value, mu, alpha, family, COMPLETE), -np.inf
    )
    return check_parameters(logp, mu >= 0, alpha > 0, msg="mu >= 0, alpha > 0")


def logcdf(value: Any, mu: TensorLike, alpha: TensorLike, family: int) -> Any:
    above = _score(pt.clip(value, 1, LONGEST) + 1, mu, alpha, family, RIGHT_CENSORED)
    logcdf = pt.switch(value < 1, -np.inf, pt.log1mexp(above))
    return check_parameters(logcdf, mu >= 0, alpha > 0, msg="mu >= 0, alpha > 0")


def typical(size: Any, mu: TensorLike, *others: Any) -> Any:
    point = pt.broadcast_arrays(pt.floor(pt.clip(mu, 1, LONGEST)), *others)[0]
    return point if rv_size_is_none(size) else pt.full(size, point)
