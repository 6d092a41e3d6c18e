"""What the continuous families on the positive numbers share: exact zeros get a mass `zero`.

Proportions can have exact ones too, whose mass `one` is among the readings that are not zero.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.point_masses import PointMassRV
from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import UNIT, Block

_NAMES = {0.0: "zero", 1.0: "one"}


class Positive(Family):
    """`with_masses` has a distribution for each set of points that the readings can lie at.

    The `rest` of each is that of the other values, given their mean and spread.
    """

    needs = "positive values or zeros"
    with_masses: tuple[type[PointMassRV], ...]

    @property
    def points(self) -> tuple[float, ...]:
        return self.with_masses[-1].points

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def unforeseen(self, y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return np.isin(y, [point for point in self.points if point not in fitted])

    def mean_and_spread(self, block: Block) -> tuple[TensorVariable, TensorVariable]:
        """Declare the parameters of the positive values, and return them at each step."""
        raise NotImplementedError

    def distribution(self, block: Block) -> TensorVariable:
        y, exact = (np.where(np.isin(x, self.points), np.nan, x) for x in (block.y, block.exact))
        if np.isnan(y).all(axis=0).any():
            only = " and ".join(f"{_NAMES[point]}s" for point in self.points)
            raise ValueError(f"One of {block.columns} holds only {only}.")
        params = self.mean_and_spread(replace(block, y=y, exact=exact))
        seen = tuple(point for point in self.points if point in block.y)
        if not seen:
            return self.with_masses[0].rest(*params, shape=block.shape)
        chances = [block.each_step(_NAMES[point], pm.Beta.dist(1.0, 1.0), UNIT) for point in seen]
        kind = next(x for x in self.with_masses if x.points == seen)
        return kind.rv_op(*chances, *params, size=block.shape)

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(y, np.min(y[y > 0], initial=np.inf)))[:, None]
