"""Lognormal amounts, with mean `mu`; `sigma2` is the variance of their logarithm."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.point_masses import PointMassRV
from pymc_hsmm.families.block import Block
from pymc_hsmm.families.positive import Positive


class LogNormalOrZeroRV(PointMassRV):
    @staticmethod
    def rest(mean: TensorVariable, sigma: TensorVariable, **options: Any) -> TensorVariable:
        return pm.LogNormal.dist(pt.log(mean) - sigma**2 / 2, sigma, **options)


class LogNormal(Positive):
    ops = (pm.LogNormal.rv_type, LogNormalOrZeroRV)
    with_masses = (LogNormalOrZeroRV,)

    def mean_and_spread(self, block: Block) -> tuple[TensorVariable, TensorVariable]:
        mean, _ = block.positive_mean()
        return mean, pt.sqrt(block.variance(block.spread(np.log(block.exact)))[block.states])
