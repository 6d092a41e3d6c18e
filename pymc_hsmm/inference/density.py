"""The log density of a block of variables, over one flat vector.

`Coordinates` turn a point into that vector and back. A `BlockDensity` is the expression, which
becomes a `Density` once the other variables are given. A `Density` finds modes and curvatures.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor import TensorVariable
from scipy.optimize import minimize

from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.symbolic.differentiable import Differentiable
from pymc_hsmm.symbolic.evaluators import COMPILED
from pymc_hsmm.symbolic.expressions import substitute

IMPOSSIBLE = -1e30  # stands for a log density of minus infinity, which L-BFGS cannot compare
FLAT = 0.03  # a gradient, per standard deviation, at which the search for a mode ends
MAX_RESTARTS = 8  # of that search, each with the curvature measured again


@dataclass(frozen=True)
class Coordinates:
    """Where each variable of a block lies in its vector."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, values: Sequence[TensorVariable], point: Point) -> "Coordinates":
        """Lay out value variables in their order, with the shapes that they have at a point."""
        return cls(tuple(x.name for x in values), tuple(np.shape(point[x.name]) for x in values))

    @cached_property
    def sizes(self) -> list[int]:
        return [int(np.prod(shape)) for shape in self.shapes]

    def flatten(self, point: Mapping[str, Any]) -> np.ndarray:
        """Return the block's part of a point as a vector."""
        return np.concatenate([np.ravel(point[name]) for name in self.names], dtype=float)

    def split(self, x: Any) -> dict[str, Any]:
        """Return the variables in a vector, or in each row of an array, by name."""
        pieces, begin = {}, 0
        for name, shape, size in zip(self.names, self.shapes, self.sizes, strict=True):
            rows = () if x.ndim == 1 else x.shape[:-1]
            pieces[name] = x[..., begin : begin + size].reshape((*rows, *shape))
            begin += size
        return pieces

    def on_one_vector(
        self, values: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
    ) -> tuple[TensorVariable, list[TensorVariable]]:
        """Return a symbolic vector, and expressions of the value variables in terms of it."""
        flat = pt.vector("flat__", shape=(sum(self.sizes),))
        pieces = self.split(flat)
        replaced = {
            x: pt.specify_shape(pieces[x.name], shape).astype(x.dtype)
            for x, shape in zip(values, self.shapes, strict=True)
        }
        return flat, substitute(outputs, replaced)

    def repeat(self, by_variable: Sequence[Any]) -> np.ndarray:
        """Give each coordinate the entry of its variable."""
        return np.repeat(by_variable, self.sizes)


class BlockDensity:
    """A log density as a function of some value variables, which the point's others condition.

    `point` gives their shapes. With `compile_kwargs`, or where a tape cannot hold the expression,
    PyTensor compiles it.
    """

    def __init__(
        self,
        logp: TensorVariable,
        values: Sequence[TensorVariable],
        point: Point,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.coordinates = Coordinates.of(values, point)
        flat, outputs = self.coordinates.on_one_vector(values, [logp])
        self.others = [x for x in explicit_graph_inputs(outputs) if x is not flat]
        self.function = Differentiable([flat, *self.others], outputs, 1, compile_kwargs, COMPILED)

    def given(self, point: Mapping[str, Any]) -> "Density":
        """Hold the other inputs of the expression at their values in a point."""
        function, others = self.function, [point[x.name] for x in self.others]

        def value(x: np.ndarray) -> float:
            return float(function(x, *others)[0])

        def both(x: np.ndarray) -> tuple[float, np.ndarray]:
            return value(x), function.pull_back([np.ones(())] * len(function.active))[0]

        return Density(both, value)


class Density:
    """A log density on vectors. Called, it returns its value and its gradient."""

    def __init__(
        self,
        function: Callable[[np.ndarray], tuple[float, np.ndarray]],
        value: Callable[[np.ndarray], float] | None = None,
    ) -> None:
        self.function = function
        self.value = value or (lambda x: function(x)[0])

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.function(x)

    def finite(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return `IMPOSSIBLE`, and no slope, wherever the value or the gradient is not finite."""
        value, gradient = self(x)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return IMPOSSIBLE, np.zeros(x.size)

    def kept_finite(self) -> "Density":
        """Return the same density, with `finite` in place of the call."""
        return Density(self.finite, lambda x: max(IMPOSSIBLE, self.value(x)))

    def curvature(self, x: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Return minus the Hessian, from differences of the gradient over a share of `sds`."""
        gradient, steps = self(x)[1], 1e-3 * sds
        rows = np.array([gradient - self(x + step)[1] for step in np.diag(steps)]) / steps[:, None]
        return (rows + rows.T) / 2

    def mode(
        self,
        x: np.ndarray,
        root: np.ndarray,
        flat: float = FLAT,
        free: np.ndarray | None = None,
        stop: Callable[[np.ndarray], bool] | None = None,
        floor: float = IMPOSSIBLE,
    ) -> np.ndarray:
        """Return a mode, by L-BFGS in coordinates that the curvature makes round.

        `root` is a guess at the curvature's `inverse_root`. It is measured when progress is slow.
        Only the coordinates that are `free` move. The search ends early where `stop` says so, or
        once another round like the last would still leave it below the `floor`.
        """
        free = np.ones(x.size, bool) if free is None else free
        root = root * free[:, None]

        def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.finite(x + root @ z)
            return -value, -gradient @ root

        def look(z: np.ndarray) -> None:
            if stop and stop(x + root @ z):
                raise StopIteration

        top = self.finite(x)[0]
        for restart in range(MAX_RESTARTS if free.any() else 0):
            options = {"gtol": flat, "ftol": 0.0, "maxiter": x.size + 15, "maxcor": 30}
            start = np.zeros(root.shape[1])
            best = minimize(cost, start, (), "L-BFGS-B", True, callback=look, options=options)
            x, gain, top = x + root @ best.x, -best.fun - top, -best.fun
            stalled = (restart and not gain > flat / 3) or top + gain < floor
            if np.abs(best.jac).max() <= flat or stalled or (stop and stop(x)):
                break
            found = self.curvature(x, np.linalg.norm(root, axis=1) + ~free)[np.ix_(free, free)]
            if np.isfinite(found).all():
                root = np.zeros((x.size, len(found)))
                root[free] = inverse_root(found, least=1e-3)
        return x

    def climb(self, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return a point near a mode, from however far away, and in any number of dimensions.

        This is Rprop (Riedmiller and Braun, 1993). Each coordinate finds its own step size, at most
        its scale, from the signs of its gradients. So one whose scale is 0 stays where it is.
        """
        grow, shrink = 1.2, 0.5  # their recommended factors
        best, (top, gradient) = x, self(x)
        step_size, last_signs = 0.05 * scales, np.zeros(x.size)
        for _ in range(30):
            before = top
            for _ in range(20):
                agreement = np.sign(gradient) * last_signs
                factor = np.where(agreement < 0, shrink, grow**agreement)
                step_size = np.minimum(step_size * factor, scales)
                last_signs = np.where(agreement < 0, 0, np.sign(gradient))
                value, gradient = self(x := x + last_signs * step_size)
                if not (np.isfinite(value) and np.isfinite(gradient).all()):
                    x, gradient, step_size = best, self(best)[1], step_size * shrink**2
                elif value > top:
                    best, top = x, value
            if not top > before + 1:
                break
        return best


def inverse_root(precision: np.ndarray, least: float = 1e-6) -> np.ndarray:
    """Return R with R R' = inverse(precision). A direction that curves upwards is turned over."""
    sds = np.maximum(np.abs(np.diag(precision)), 1e-200) ** -0.5
    values, vectors = np.linalg.eigh(precision * sds * sds[:, None])
    return sds[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), least))
