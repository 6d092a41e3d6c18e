"""Yes or no, with the chance `p` of yes."""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.families import links
from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import UNIT, Block


class Bernoulli(Family):
    needs = "0 or 1"
    continuous = False
    censorable = False

    def outside(self, y: np.ndarray) -> np.ndarray:
        return (y != 0) & (y != 1) & ~np.isnan(y)

    def distribution(self, block: Block) -> TensorVariable:
        p, _ = block.location("p", pm.Beta.dist(1.0, 1.0), links.LOGIT, UNIT)
        return pm.Bernoulli.dist(p, shape=block.shape)
