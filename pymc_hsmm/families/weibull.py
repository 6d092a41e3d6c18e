"""Weibull amounts, with mean `mu` and `shape`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.point_masses import PointMassRV
from pymc_hsmm.families.block import Block
from pymc_hsmm.families.positive import Positive


class WeibullOrZeroRV(PointMassRV):
    @staticmethod
    def rest(mean: TensorVariable, k: TensorVariable, **options: Any) -> TensorVariable:
        return pm.Weibull.dist(k, mean * pt.exp(-pt.gammaln(1 + 1 / k)), **options)


class Weibull(Positive):
    ops = (pm.Weibull.rv_type, WeibullOrZeroRV)
    with_masses = (WeibullOrZeroRV,)

    def mean_and_spread(self, block: Block) -> tuple[TensorVariable, TensorVariable]:
        mean, _ = block.positive_mean()
        spread = block.spread(np.log(block.exact))
        return mean, block.concentration("shape", 0.0, spread, 1, np.pi / np.sqrt(6))
