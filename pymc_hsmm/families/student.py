"""Readings with heavy tails: centre `mu`, squared scale `sigma2`, and one `nu` for all states."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import POSITIVE, Block


class Student(Family):
    with_memory = 'let emission="auto" choose a noise model'

    def distribution(self, block: Block) -> TensorVariable:
        mean = block.real_mean()
        sigma = pt.sqrt(block.variance(block.spread(block.exact))[block.states])
        nu = block.parameter("nu", pm.Gamma.dist(2.0, 0.1), POSITIVE, dims=())
        return pm.StudentT.dist(nu, mu=mean, sigma=sigma, shape=block.shape)
