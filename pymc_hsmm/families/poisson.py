"""Poisson counts, with mean `mu`."""

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.block import Block
from pymc_hsmm.families.counts import Counts


class Poisson(Counts):
    ops = (pm.Poisson.rv_type,)

    def distribution(self, block: Block) -> TensorVariable:
        mean, _ = block.positive_mean()
        if self.inflated:
            return pm.ZeroInflatedPoisson.dist(self.counting(block), mean, shape=block.shape)
        return pm.Poisson.dist(mean, shape=block.shape)
