"""Normal columns with a correlation matrix `corr` in each state."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.correlated import CorrelatedNormalRV
from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import Block


def _correlations(partial: TensorVariable, n: int) -> TensorVariable:
    """Return (state, n, n) from each pair's correlation given the columns before its first."""
    left = [
        pt.ones_like(partial[:, 0])
    ] * n  # the variance of each column that is not yet explained
    root = [[pt.zeros_like(left[0])] * n for _ in range(n)]
    for pair, (j, i) in enumerate(itertools.combinations(range(n), 2)):
        root[i][j] = partial[:, pair] * pt.sqrt(left[i])
        left[i] = left[i] * (1 - partial[:, pair] ** 2)
    for i in range(n):
        root[i][i] = pt.sqrt(left[i])
    lower = pt.stack([pt.stack(row, axis=1) for row in root], axis=1)
    return (lower[:, :, None] * lower[:, None]).sum(axis=-1)


class CorrelatedNormal(Family):
    ops = (CorrelatedNormalRV,)
    joint = True
    own_gaps = True
    censorable = False

    def distribution(self, block: Block) -> TensorVariable:
        if len(block.columns) < 2:
            raise ValueError(f"Correlated emissions need several columns, not {block.columns}.")
        mean, sigma = block.real_mean(), pt.sqrt(block.variance(block.spread(block.exact)))
        pairs = [f"{a} & {b}" for a, b in itertools.combinations(block.columns, 2)]
        dims = ("state", block.dimension("pair", pairs))
        partial = block.parameter("partial_corr", pm.Uniform.dist(-1.0, 1.0), (-1, 1), dims)
        square = ("state", *block.channel, block.dimension("other_channel", block.columns))
        corr = _correlations(partial, len(block.columns))
        corr = pm.Deterministic(f"{block.prefix}corr", corr, dims=square)
        cov = corr * sigma[:, :, None] * sigma[:, None]
        return CorrelatedNormalRV.rv_op(mean, cov[block.states], size=block.shape[:1])

    def marginal(self, dist: TensorVariable, y: np.ndarray | None = None) -> TensorVariable:
        _, _, mean, cov = dist.owner.inputs
        return pm.Normal.dist(mean, pt.sqrt((cov * np.eye(dist.owner.op.n_columns)).sum(axis=-1)))

    def cdf(self, dist: TensorVariable, value: TensorVariable) -> TensorVariable:
        return super().cdf(self.marginal(dist), value)
