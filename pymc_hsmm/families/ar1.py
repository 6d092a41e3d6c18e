"""Normal readings that are pulled towards the last one seen, with correlation `rho`."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.autoregressive import AutoregressiveNormal, AutoregressiveNormalRV
from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import Block
from pymc_hsmm.families.memory import Memory
from pymc_hsmm.symbolic.expressions import peek


class Autoregressive(Family):
    ops = (AutoregressiveNormalRV,)
    own_gaps = True
    censorable = False
    with_memory = 'try a longer memory, as emission="ar2"'

    def distribution(self, block: Block) -> TensorVariable:
        mean, spread = block.real_mean(), block.spread(block.exact)
        variance = block.variance(spread)[block.states]
        rho = block.each_step("rho", pm.Uniform.dist(-1.0, 1.0), (-1, 1))
        if block.priors == "weak" and np.any(spread.floor):  # the shocks must not collapse either
            variance = pt.maximum(variance, spread.floor**2 / (1 - rho**2))
        block.persistent()
        sigma = pt.sqrt(variance)
        dist = AutoregressiveNormal.dist(mean, sigma, rho, block.lengths, shape=block.shape)
        if not block.covariates:
            return dist
        return AutoregressiveNormalRV.given(*dist.owner.inputs[1:], *block.trend())

    def marginal(self, dist: TensorVariable, y: np.ndarray) -> TensorVariable:
        _, given, mu, sigma, *_ = dist.owner.inputs
        return pm.Normal.dist(mu, sigma, shape=tuple(peek(given.shape)))

    def over_steps(
        self,
        dist: TensorVariable,
        resized: Callable[[TensorVariable], TensorVariable],
        shape: tuple[int, ...],
        lengths: np.ndarray,
        n_fitted: int,
    ) -> TensorVariable:
        _, _, mu, sigma, rho, own, *trend = dist.owner.inputs
        # One that was declared without `lengths` looks back across the ends of sequences.
        if peek(own).size or n_fitted == 1:
            own = pt.constant(lengths.astype("int64"))
        unknown = pt.full(shape, np.nan, "float64")
        params = *map(resized, (mu, sigma, rho)), own, *map(resized, trend)
        return AutoregressiveNormalRV.given(unknown, *params)

    def completed(self, dist: TensorVariable, y: np.ndarray) -> TensorVariable:
        _, _, *params = dist.owner.inputs
        return AutoregressiveNormalRV.given(pt.constant(y), *params)

    def memory(self, dist: TensorVariable) -> Memory:
        _, _, mu, sigma, rho, lengths, *trend = dist.owner.inputs
        return Memory([mu, sigma, pt.constant(np.inf), rho], bool(trend), lengths=lengths)
