"""Directions: a von Mises law that can be sharp, and how a sampler holds one."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import CircularTransform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import VonMisesRV

_WIDTH = 3.0  # radians. Three terms of the wrapped Normal's series then give every digit.
_SHARP = 500.0  # the kappa from which the Bessel function's asymptotic series does


class SharpVonMisesRV(VonMisesRV):
    """PyMC's own logp overflows from a kappa of 710, which is a spread of two degrees."""


sharp_von_mises = SharpVonMisesRV()


@_logprob.register(SharpVonMisesRV)
def _logp(op: SharpVonMisesRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [value], (_, _, mu, kappa) = values, inputs
    low, z = pt.minimum(kappa, _SHARP), 1 / (8 * pt.maximum(kappa, _SHARP))
    series = pt.log1p(z * (1 + z * (4.5 + z * (37.5 + z * 459.375)))) + pt.log(4 * z / np.pi) / 2
    log_scaled_i0 = pt.switch(kappa < _SHARP, pt.log(pt.i0(low)) - low, series)
    logp = -2 * kappa * pt.sin((value - mu) / 2) ** 2 - np.log(2 * np.pi) - log_scaled_i0
    return check_parameters(
        pt.switch(pt.abs(value) > np.pi, -np.inf, logp), kappa > 0, msg="kappa > 0"
    )


class Direction(CircularTransform):
    """Any number stands for its angle, and the turns share that angle's density like a Normal.

    Under PyMC's own transform all turns weigh alike. A direction that the data hardly fix then
    spins for ever, and NUTS never turns back.
    """

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        waves = [2 * np.exp(-((k * _WIDTH) ** 2) / 2) * pt.cos(k * value) for k in (1, 2)]
        normal = np.log(np.sqrt(2 * np.pi) / _WIDTH) - (value / _WIDTH) ** 2 / 2
        return normal - pt.log1p(waves[0] + waves[1])
