"""Normal emissions with AR(1) noise: the simplest case of `noise.py`, under a public name."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_hsmm.distributions.noise import NoiseParameters, NoiseRV


class AutoregressiveNormal(Distribution):
    """Normal observations that are pulled towards the previous one.

    Given the last value seen, k steps earlier, y[t] is Normal with mean
    mu[t] + rho[t]**k (y[t-k] - mu[t]) and variance sigma[t]**2 (1 - rho[t]**(2k)). Inside a stay
    that is a stationary AR(1) process, with NaN values summed out exactly.

    Parameters
    ----------
    mu, sigma, rho : tensor_like, (time,) or (time, column)
        The stationary mean and standard deviation, and the lag-one correlation.
    lengths : sequence of int, optional
        The chain's `lengths`, so that no sequence looks back into another.
    shape : tuple of int, optional
        Its shape, where neither the parameters nor `dims` give it.
    """

    rv_type = NoiseRV

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        if observed is not None and not isinstance(observed, Variable):
            # As a tensor, the NaN values are left to this distribution and not imputed by PyMC.
            observed = pt.constant(np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan))
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: TensorLike,
        sigma: TensorLike,
        rho: TensorLike,
        lengths: TensorLike | None = None,
        *,
        shape: TensorLike | None = None,
    ) -> TensorVariable:
        mu, sigma, rho = (pt.as_tensor(x).astype("float64") for x in (mu, sigma, rho))
        shape = pt.broadcast_shape(mu, sigma, rho) if shape is None else shape
        unknown = pt.full(tuple(shape) if isinstance(shape, tuple | list) else (shape,), np.nan)
        if unknown.ndim not in (1, 2):
            raise ValueError("AutoregressiveNormal has shape (time,) or (time, column).")
        lengths = pt.as_tensor(np.zeros(0) if lengths is None else lengths).astype("int64")
        return NoiseRV.given(unknown.astype("float64"), NoiseParameters(mu, sigma, [rho], lengths))
