"""Angles in radians, with mean direction `mu` and concentration `kappa`."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable
from scipy import stats

from pymc_hsmm._compat import draw_from
from pymc_hsmm.distributions.direction import sharp_von_mises
from pymc_hsmm.families import links
from pymc_hsmm.families.base import Family
from pymc_hsmm.families.block import Block


def wrapped(angles: np.ndarray) -> np.ndarray:
    """Bring angles within -pi to pi."""
    return np.where(np.abs(angles) <= np.pi, angles, (angles + np.pi) % (2 * np.pi) - np.pi)


def unwrapped(angles: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Bring angles within half a turn of their mean direction, so that they can be averaged."""
    centre = np.angle(np.exp(1j * angles).mean(axis=axis, keepdims=True))
    return centre + wrapped(angles - centre)


class _Cdf(Op):
    """The mass from -pi up to an angle."""

    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        value, mu, kappa = inputs
        storage[0][0] = stats.vonmises.cdf(value, kappa, mu) - stats.vonmises.cdf(-np.pi, kappa, mu)


class VonMises(Family):
    ops = (pm.VonMises.rv_type,)
    needs = "angles in radians (convert degrees with np.radians)"
    circular = True
    censorable = False

    def outside(self, y: np.ndarray) -> np.ndarray:
        return np.abs(y) > 2 * np.pi + 0.02  # a full turn may have been rounded up

    def canonical(self, y: np.ndarray) -> np.ndarray:
        return wrapped(y)

    def distribution(self, block: Block) -> TensorVariable:
        mean, _ = block.location("mu", pm.VonMises.dist(0.0, 1e-6), links.ANGLE)
        kappa = block.concentration("kappa", 0.0, block.spread(block.exact), 2)
        rng = normalize_rng_param(None)
        return draw_from(sharp_von_mises, mean, kappa, rng=rng, size=block.shape)[1]

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([self.level(y), np.sin(y)])

    def on_a_line(self, y: np.ndarray) -> np.ndarray:
        """Cut the circle where it is emptiest, or follow headings that turn slowly round it."""
        seen, line = y[~np.isnan(y)], y.copy()
        if seen.size > 1:
            counts, edges = np.histogram(seen, 12, (-np.pi, np.pi))
            cut = wrapped(seen - edges[counts.argmin()] - np.pi / 12 - np.pi)
            slow = np.quantile(np.abs(wrapped(np.diff(seen))), 0.95) < 1.5
            crosses = (np.abs(np.diff(cut)) > np.pi) & (np.abs(wrapped(np.diff(cut))) < 1)
            line[~np.isnan(y)] = np.unwrap(seen) if slow and crosses.any() else cut
        return line[:, None]

    def level(self, y: np.ndarray) -> np.ndarray:
        return -np.cos(y)  # from straight on to turning back

    def cdf(self, dist: TensorVariable, value: TensorVariable) -> TensorVariable:
        return _Cdf()(value, *dist.owner.op.dist_params(dist.owner))

    def describe(self, draws: np.ndarray, prob: float) -> dict[str, Any]:
        direction = np.angle(np.exp(1j * draws).mean(axis=0))
        return super().describe(unwrapped(draws, 0), prob) | {"mean": direction}
