"""What the families of counts share. If `inflated`, `zero` is the chance of an extra zero."""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import UNIT, Block


class Counts(Family):
    needs = "counts"
    continuous = False

    def __init__(self, inflated: bool = False) -> None:
        self.inflated = inflated

    def outside(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y % 1 > 0)

    def counting(self, block: Block) -> TensorVariable:
        """Declare `zero`, and return at each step the chance that a count is made."""
        return 1 - block.each_step("zero", pm.Beta.dist(1.0, 1.0), UNIT)

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.sqrt(y)[:, None]
