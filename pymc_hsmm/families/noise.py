"""Readings with autoregressive noise, which may have Student innovations, restart or drift.

Beyond order 1, `rho` holds a partial correlation for each `lag`. Restarting noise is that of the
paper's section 3.5 (arXiv:2109.09949): each stay begins with a draw from its stationary law.
Drifting noise is pulled towards the recent readings' mean, from which `mu` is then an offset.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.entries import entries
from pymc_hsmm.distributions.noise import NoiseParameters, NoiseRV, noise_of
from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import POSITIVE, Block
from pymc_hsmm.families.memory import Memory, require_baseline
from pymc_hsmm.screening.column_series import baseline
from pymc_hsmm.spec.options import DRIFT_WINDOW, NOISES
from pymc_hsmm.symbolic.expressions import peek


@dataclass(eq=False)
class SensorNoise(Family):
    order: int = 1
    student: bool = False
    restart: bool = False
    drift: bool = False

    ops = (NoiseRV,)
    own_gaps = True
    censorable = False

    def __post_init__(self) -> None:
        self.has_location = not self.drift  # the baseline would take up a covariate's effect again
        longer = f"{'student_' * self.student}ar{self.order + 1}"
        self.with_memory = f'try more lags, as with emission="{longer}"' * (longer in NOISES)

    def _partials(self, block: Block) -> list[TensorVariable]:
        prior = pm.Uniform.dist(-1.0, 1.0)
        if self.order == 1:
            return [block.each_step("rho", prior, (-1, 1))]
        lag = block.dimension("lag", range(1, self.order + 1))
        rho = block.parameter("rho", prior, (-1, 1), ("state", *block.channel, lag))
        return [rho[..., k][block.states] for k in range(self.order)]

    def distribution(self, block: Block) -> TensorVariable:
        spread, window = block.spread(block.exact), None
        if self.drift:
            offsets = np.nan_to_num(block.y - baseline(block.y, block.y_lengths))
            block, window = replace(block, y=offsets), pt.constant(DRIFT_WINDOW, dtype="int64")
        mean = block.real_mean()
        variance, partials = block.variance(spread)[block.states], self._partials(block)
        if block.priors == "weak" and np.any(spread.floor):  # the shocks must not collapse either
            variance = pt.maximum(variance, spread.floor**2 / pt.mul(*(1 - x**2 for x in partials)))
        nu = None
        if self.student:
            nu = block.parameter("nu", pm.Gamma.dist(2.0, 0.1), POSITIVE, dims=())
        fresh = (
            entries(block.states).dimshuffle(0, *"x" * len(block.channel)) if self.restart else None
        )
        lengths = pt.constant(np.array(block.lengths or [], "int64"))
        trend = block.trend() if block.covariates else ()
        noise = NoiseParameters(
            mean, pt.sqrt(variance), partials, lengths, nu, fresh, window, *trend
        )
        return NoiseRV.given(pt.full(block.shape, np.nan, "float64"), noise)

    def marginal(self, dist: TensorVariable, y: np.ndarray) -> TensorVariable:
        """Under Student shocks this is the law of a first value; later ones spread wider."""
        noise, shape = noise_of(dist), y.shape
        if noise.window is not None:
            level = baseline(y, peek(noise.lengths))
            noise = noise._replace(mu=noise.mu + np.where(np.isnan(level), np.nanmean(y), level))
        if noise.nu is None:
            return pm.Normal.dist(noise.mu, noise.sigma, shape=shape)
        return pm.StudentT.dist(noise.nu, mu=noise.mu, sigma=noise.sigma, shape=shape)

    def over_steps(
        self,
        dist: TensorVariable,
        resized: Callable[[TensorVariable], TensorVariable],
        shape: tuple[int, ...],
        lengths: np.ndarray,
        n_fitted: int,
    ) -> TensorVariable:
        noise = noise_of(dist)
        fields = {name: resized(getattr(noise, name)) for name in {*dist.owner.op.fields}}
        # One that was declared without `lengths` looks back across the ends of sequences.
        if peek(noise.lengths).size or n_fitted == 1:
            fields["lengths"] = pt.constant(lengths.astype("int64"))
        longer = NoiseParameters(**fields, partials=list(map(resized, noise.partials)))
        return NoiseRV.given(pt.full(shape, np.nan, "float64"), longer)

    def completed(self, dist: TensorVariable, y: np.ndarray) -> TensorVariable:
        noise = noise_of(dist)
        if noise.window is not None:
            require_baseline(baseline(y, peek(noise.lengths))[-1])
        return NoiseRV.given(pt.constant(y), noise)

    def memory(self, dist: TensorVariable) -> Memory:
        noise = noise_of(dist)
        nu = pt.constant(np.inf) if noise.nu is None else noise.nu
        window = 0 if noise.window is None else int(peek(noise.window))
        params = [noise.mu, noise.sigma, nu, *noise.partials]
        return Memory(
            params, noise.slopes is not None, noise.fresh is not None, window, noise.lengths
        )
