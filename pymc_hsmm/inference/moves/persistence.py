"""Proposals for noise whose lag-one correlation is close to 1.

The data then fix the variance of the innovations, sigma2 (1 - rho^2), and the intercept
mu (1 - rho), but none of the three parameters alone. That ridge bends and widens, so no one
Hamiltonian metric fits it. The proposals are valid for any model, and efficient for this one.
"""

from typing import NamedTuple

import numpy as np

PERSISTENT = 4.0  # as log((1 + rho) / (1 - rho)): the moves keep to a rho above 0.96
STEP_SIZE = 1.2  # on the same scale


class Persistence(NamedTuple):
    """The coordinates of one state's `rho`, its log `spread` and its `mu`.

    `centre` and `unit` are the typical value and the scale of `mu`. `power` is 2 if the spread is
    a variance, and 1 if it is a standard deviation.
    """

    rho: int
    spread: int
    mu: int
    centre: float
    unit: float
    power: int = 2

    def along(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Propose another `rho` with the same innovations and intercept."""
        moved, both = x.copy(), x[self.rho] + np.array([0, STEP_SIZE * rng.normal()])
        [weaker], [closer] = np.diff(np.logaddexp(0, both)), np.diff(np.logaddexp(0, -both))
        moved[self.rho] = both[1]
        moved[self.spread] += (weaker + closer) * self.power / 2
        moved[self.mu] = self.centre + (x[self.mu] - self.centre) * np.exp(weaker)
        return moved, weaker if both[1] > PERSISTENT else -np.inf

    def across(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Propose another `mu`, at any of the scales that the ridge takes."""
        moved = x.copy()
        moved[self.mu] += self.unit * 10 ** rng.uniform(-1, 0.7) * rng.normal()
        return moved, 0.0
