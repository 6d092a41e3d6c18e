"""How a sampler holds a direction."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pytensor.tensor import TensorVariable

_WIDTH = 3.0  # radians. Three terms of the wrapped Normal's series then give every digit.


class Direction(CircularTransform):
    """Any number stands for its angle, and the turns share that angle's density like a Normal.

    Under PyMC's own transform all turns weigh alike. A direction that the data hardly fix then
    spins for ever, and NUTS never turns back.
    """

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        waves = [2 * np.exp(-((k * _WIDTH) ** 2) / 2) * pt.cos(k * value) for k in (1, 2)]
        normal = np.log(np.sqrt(2 * np.pi) / _WIDTH) - (value / _WIDTH) ** 2 / 2
        return normal - pt.log1p(waves[0] + waves[1])
