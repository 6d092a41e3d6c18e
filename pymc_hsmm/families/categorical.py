"""Labels, with the chances `p` (state, level). Groups share those."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import UNIT, Block


class Categorical(Family):
    ops = (pm.Categorical.rv_type,)
    coded = True
    continuous = False
    has_location = False
    censorable = False

    def distribution(self, block: Block) -> TensorVariable:
        if len(block.levels) < 2:
            raise ValueError(f"{block.columns[0]!r} has only the value {block.levels[0]!r}.")
        dims = ("state", *block.channel, block.dimension("level", block.levels))
        p = block.parameter("p", pm.Dirichlet.dist(np.ones(len(block.levels))), UNIT, dims)
        return pm.Categorical.dist(p[block.states], shape=block.shape)

    def features(self, y: np.ndarray) -> np.ndarray:
        codes = np.unique(y[~np.isnan(y)])[::-1]
        return np.where(np.isnan(y)[:, None], np.nan, y[:, None] == codes)

    def cdf(self, dist: TensorVariable, value: TensorVariable) -> TensorVariable:
        [p] = dist.owner.op.dist_params(dist.owner)
        return (p * (pt.arange(p.shape[-1]) <= value[..., None])).sum(axis=-1)

    def describe(self, draws: np.ndarray, prob: float) -> dict[str, Any]:
        commonest = np.array([np.bincount(step).argmax() for step in draws.T.astype(int)])
        return dict.fromkeys(["mean", "median", "lower", "upper"], commonest)
