"""Normal readings, with mean `mu` and variance `sigma2`."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import Block


class Normal(Family):
    with_memory = 'let emission="auto" choose a noise model'

    def distribution(self, block: Block) -> TensorVariable:
        mean = block.real_mean()
        sigma = pt.sqrt(block.variance(block.spread(block.exact))[block.states])
        return pm.Normal.dist(mean, sigma, shape=block.shape)
