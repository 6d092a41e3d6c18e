"""Correlated Normal columns, of which any may be missing at any step."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_hsmm._compat import draw_from
from pymc_hsmm.symbolic.expressions import peek

Tensor: TypeAlias = TensorVariable


def _one_by_one(
    mean: Tensor, cov: Tensor, n: int, reading: Callable[[int, Tensor, Tensor], tuple[Tensor, Any]]
) -> Iterator[tuple[Tensor, Tensor, Tensor, Any]]:
    """Yield each column's mean and variance given the earlier ones, its error, and if it is seen.

    `reading` gives the last two from the first two. A column that is not seen changes no other,
    which sums it out exactly.
    """
    means = [mean[..., i] for i in range(n)]
    covs = {(i, j): cov[..., i, j] for i in range(n) for j in range(i + 1)}
    for k in range(n):
        error, seen = reading(k, means[k], covs[k, k])
        yield means[k], covs[k, k], error, seen
        for i in range(k + 1, n):
            gain = seen * covs[i, k] / covs[k, k]
            means[i] = means[i] + gain * error
            for j in range(k + 1, i + 1):
                covs[i, j] = covs[i, j] - gain * covs[j, k]


class CorrelatedNormalRV(SymbolicRandomVariable):
    """Parameters: the mean (time, column) and the covariance (time, column, column)."""

    name = "correlated_normal"
    extended_signature = "[rng],[size],(c),(c,c)->[rng],(c)"
    _print_name = ("CorrelatedNormal", "\\operatorname{CorrelatedNormal}")
    n_columns: int

    @classmethod
    def rv_op(cls, mean: TensorLike, cov: TensorLike, *, size: Any, rng: Any = None) -> Tensor:
        params = [pt.as_tensor(x).astype("float64") for x in (mean, cov)]
        n = int(peek(params[1].shape[-1]))
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        centre, spread = (x.type() for x in params)
        next_rng, noise = draw_from(pt.random.normal, size=(*size, n), rng=rng)
        columns = _one_by_one(centre, spread, n, lambda k, _, v: (pt.sqrt(v) * noise[..., k], 1))
        draws = pt.stack([expected + error for expected, _, error, _ in columns], axis=-1)
        op = cls(inputs=[rng, size, centre, spread], outputs=[next_rng, draws])
        op.n_columns = n
        return op(rng, size, *params)


@_logprob.register(CorrelatedNormalRV)
def _logp(
    op: CorrelatedNormalRV, values: Any, rng: Any, size: Any, mean: Tensor, cov: Tensor, **_: Any
) -> Tensor:
    missing = pt.isnan(values[0])
    filled = pt.switch(missing, 0, values[0])

    def reading(k: int, expected: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        return filled[..., k] - expected, 1.0 - missing[..., k]

    return -0.5 * sum(
        seen * (error**2 / variance + pt.log(2 * np.pi * variance))
        for _, variance, error, seen in _one_by_one(mean, cov, op.n_columns, reading)
    )


@_support_point.register(CorrelatedNormalRV)
def _mean(
    op: CorrelatedNormalRV, rv: Any, rng: Any, size: Any, mean: Tensor, cov: Tensor
) -> Tensor:
    return pt.full((*size, op.n_columns), mean)
