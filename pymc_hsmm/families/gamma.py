"""Gamma amounts, with mean `mu` and variance `sigma2`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.point_masses import PointMassRV
from pymc_hsmm.families.block import Block
from pymc_hsmm.families.positive import Positive


class GammaOrZeroRV(PointMassRV):
    @staticmethod
    def rest(mean: TensorVariable, sigma: TensorVariable, **options: Any) -> TensorVariable:
        return pm.Gamma.dist(mu=mean, sigma=sigma, **options)


class Gamma(Positive):
    ops = (pm.Gamma.rv_type, GammaOrZeroRV)
    with_masses = (GammaOrZeroRV,)

    def mean_and_spread(self, block: Block) -> tuple[TensorVariable, TensorVariable]:
        mean, base = block.positive_mean()
        sigma = pt.sqrt(block.variance(block.spread(block.exact))[block.states])
        return mean, sigma if mean is base else sigma * mean / base  # covariates keep the shape
