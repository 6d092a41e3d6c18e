"""Finding the emissions' mode given the warm path, and their curvature; and a NUTS that climbs.

PyMC starts all states alike, which for a quiet state can be millions of standard deviations from
its data. From there a trajectory gains so much speed that NUTS hardly moves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from scipy.optimize import minimize

_ROUNDS, _MOVES = 30, 20
_GROW, _SHRINK = 1.2, 0.5
_ASCENTS = 8

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a log density, and its gradient


def curvature(density: Density, x: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return minus the Hessian, from differences of the gradient over a small share of `sds`."""
    slope, steps = density(x)[1], 1e-3 * sds
    rows = np.array([slope - density(x + step)[1] for step in np.diag(steps)]) / steps[:, None]
    return (rows + rows.T) / 2


def inverse_root(precision: np.ndarray, least: float = 1e-6) -> np.ndarray:
    """Return R with R R' = inverse(precision). A direction that curves upwards is turned over."""
    sds = np.maximum(np.abs(np.diag(precision)), 1e-200) ** -0.5
    values, vectors = np.linalg.eigh(precision * sds * sds[:, None])
    return sds[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), least))


def ascend(density: Density, x: np.ndarray, root: np.ndarray | None = None) -> np.ndarray:
    """Return a mode, by L-BFGS in coordinates that the curvature makes round.

    `root` is a guess at the `inverse_root`. It is measured again when progress is slow.
    """

    def cost(z: np.ndarray, x: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray]:
        logp, slope = density(x + root @ z)
        return -logp, -slope @ root

    root, top = np.eye(x.size) if root is None else root, density(x)[0]
    for attempt in range(_ASCENTS):
        options = {"gtol": 0.03, "ftol": 0.0, "maxiter": x.size + 15, "maxcor": 30}
        best = minimize(cost, 0 * x, (x, root), "L-BFGS-B", True, options=options)
        x, gain, top = x + root @ best.x, -best.fun - top, -best.fun
        if np.abs(best.jac).max() <= 0.03 or (attempt and not gain > 0.01):
            break
        found = curvature(density, x, np.linalg.norm(root, axis=1))
        root = inverse_root(found, least=1e-3) if np.isfinite(found).all() else root
    return x


def climb(function: Density, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return a higher point of a density.

    This is Riedmiller and Braun's Rprop. Each coordinate finds its own stride from the signs of its
    slopes, so no scale is too small for it. One whose scale is 0 stays.
    """
    best, (top, slope) = x, function(x)
    stride, last = 0.05 * scales, np.zeros(x.size)
    for _ in range(_ROUNDS):
        before = top
        for _ in range(_MOVES):
            signs = np.sign(slope)
            turned = signs * last < 0
            stride = np.minimum(stride * np.where(turned, _SHRINK, _GROW ** (signs * last)), scales)
            last = np.where(turned, 0, signs)
            value, slope = function(x := x + last * stride)
            if not (np.isfinite(value) and np.isfinite(slope).all()):
                x, slope, stride = best, function(best)[1], stride * _SHRINK**2
            elif value > top:
                best, top = x, value
        if not top > before + 1:
            break
    return best


class ClimbingNUTS(pm.NUTS):
    """`climbs` is the scale of each coordinate, or 0 for one that must not seek its mode."""

    climbs: np.ndarray

    def astep(self, q0: RaveledVars) -> Any:
        def logp_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            state = self.integrator.compute_state(RaveledVars(x, q0.point_map_info), 0 * x)
            return float(state.model_logp), state.q_grad

        if self.tune and self.iter_count == 0:
            with np.errstate(all="ignore"):
                top = climb(logp_and_gradient, q0.data, self.climbs)
            q0 = RaveledVars(top, q0.point_map_info)
        return super().astep(q0)
