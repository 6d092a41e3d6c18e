"""Counts with mean `mu` and variance mu + mu ** 2 / `size`."""

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.block import POSITIVE, Block
from pymc_hsmm.families.counts import Counts


class NegativeBinomial(Counts):
    ops = (pm.NegativeBinomial.rv_type,)

    def distribution(self, block: Block) -> TensorVariable:
        mean, _ = block.positive_mean()
        size = block.each_step("size", pm.LogNormal.dist(1.0, 2.0), POSITIVE)
        options = {"mu": mean, "alpha": size, "shape": block.shape}
        if self.inflated:
            return pm.ZeroInflatedNegativeBinomial.dist(self.counting(block), **options)
        return pm.NegativeBinomial.dist(**options)
