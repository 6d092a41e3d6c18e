"""Proposals along a curved ridge of the posterior."""

from typing import Any, NamedTuple

import numpy as np


class Ridge(NamedTuple):
    """A parabola through the parameters, which goes on straight beyond its `span`.

    The position on it is z = direction @ x, in standard deviations. `curve` is (2, coordinate):
    the coefficients of z and of its square. A move along it is a shear, so it keeps volumes.
    """

    direction: np.ndarray
    curve: np.ndarray
    span: np.ndarray

    @property
    def exists(self) -> bool:
        return self.direction.size > 0

    def basis(self, z: Any) -> np.ndarray:
        return np.array([z, (np.clip(z, *self.span) - self.span.mean()) ** 2])

    def propose(
        self, step_size: float, x: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Propose a Normal change of z, which the other combinations follow."""
        z = self.direction @ x
        return x + (self.basis(z + step_size * rng.normal()) - self.basis(z)) @ self.curve, 0.0


NO_RIDGE = Ridge(np.zeros(0), np.zeros((2, 0)), np.zeros(2))
