"""Proportions, with mean `mu` and concentration `kappa`, the sum of the two shapes."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import logit

from pymc_hsmm.distributions.point_masses import PointMassRV
from pymc_hsmm.families import links
from pymc_hsmm.families.block import UNIT, Block
from pymc_hsmm.families.positive import Positive


class BetaOrZeroRV(PointMassRV):
    @staticmethod
    def rest(mean: TensorVariable, kappa: TensorVariable, **options: Any) -> TensorVariable:
        return pm.Beta.dist(mean * kappa, (1 - mean) * kappa, **options)


class BetaOrOneRV(BetaOrZeroRV):
    points = (1.0,)


class BetaOrEitherEndRV(BetaOrZeroRV):
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    points = (0.0, 1.0)


class Beta(Positive):
    ops = (pm.Beta.rv_type, BetaOrZeroRV)
    with_masses = (BetaOrZeroRV, BetaOrOneRV, BetaOrEitherEndRV)
    needs = "proportions from 0 to 1"

    def outside(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > 1)

    def mean_and_spread(self, block: Block) -> tuple[TensorVariable, TensorVariable]:
        mean, _ = block.location("mu", pm.Beta.dist(1.0, 1.0), links.LOGIT, UNIT)
        return mean, block.concentration("kappa", 1.0, block.spread(block.exact), 2, 0.25)

    def features(self, y: np.ndarray) -> np.ndarray:
        inside = y[(y > 0) & (y < 1)]
        return logit(np.clip(y, inside.min(initial=0.5), inside.max(initial=0.5)))[:, None]
