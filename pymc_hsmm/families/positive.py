"""What the continuous families on the positive numbers share: exact zeros get a mass `zero`."""

from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.mass_at_zero import MassAtZeroRV
from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import UNIT, Block


class Positive(Family):
    """`with_zeros.rest` is the law of the positive values, given their mean and spread."""

    needs = "positive values or zeros"
    with_zeros: type[MassAtZeroRV]

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def unforeseen(self, y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return (y == 0) & ~(fitted == 0).any()

    def mean_and_spread(self, block: Block) -> tuple[TensorVariable, TensorVariable]:
        """Declare the parameters of the positive values, and return them at each step."""
        raise NotImplementedError

    def distribution(self, block: Block) -> TensorVariable:
        y, exact = (np.where(x == 0, np.nan, x) for x in (block.y, block.exact))
        if np.isnan(y).all(axis=0).any():
            raise ValueError(f"One of {block.columns} holds only zeros.")
        params = self.mean_and_spread(replace(block, y=y, exact=exact))
        if not (block.y == 0).any():
            return self.with_zeros.rest(*params, shape=block.shape)
        zero = block.each_step("zero", pm.Beta.dist(1.0, 1.0), UNIT)
        return self.with_zeros.rv_op(zero, *params, size=block.shape)

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(y, np.min(y[y > 0], initial=np.inf)))[:, None]
