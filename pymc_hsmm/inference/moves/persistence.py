"""Metropolis moves for noise whose correlation is close to 1.

The data then fix the variance of the shocks, sigma2 (1 - rho^2), and the pull mu (1 - rho), but
none of the three alone. That ridge bends and widens, so no one Hamiltonian metric fits it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

SLOW, STRIDE = 4.0, 1.2  # as log((1 + rho) / (1 - rho)); the moves keep to rho above 0.96


class Persistence(NamedTuple):
    """Where one state's transformed parameters lie in a vector; the `centre` and `unit` of `mu`."""

    rho: int
    sigma2: int
    mu: int
    centre: float
    unit: float

    def along(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Propose another `rho` with the same shocks and pull. Also return the log Jacobian."""
        moved, both = x.copy(), x[self.rho] + np.array([0, STRIDE * rng.normal()])
        [weaker], [closer] = np.diff(np.logaddexp(0, both)), np.diff(np.logaddexp(0, -both))
        moved[self.rho] = both[1]
        moved[self.sigma2] += weaker + closer
        moved[self.mu] = self.centre + (x[self.mu] - self.centre) * np.exp(weaker)
        return moved, weaker if both[1] > SLOW else -np.inf

    def across(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Propose another `mu`, at any of the scales that the ridge takes."""
        moved = x.copy()
        moved[self.mu] += self.unit * 10 ** rng.uniform(-1, 0.7) * rng.normal()
        return moved, 0.0


def persistences(
    trios: list[tuple[str, str, str]],
    places: Mapping[str, np.ndarray],
    centres: np.ndarray,
    units: np.ndarray,
) -> list[Persistence]:
    """List one for each state and channel. `places` gives the vector's indices by parameter."""
    found = []
    for trio in trios:
        if all(name in places for name in trio):
            rho, sigma2, mu = (places[name] for name in trio)
            if sigma2.shape == mu.shape == rho.shape[: mu.ndim]:
                first_lags = rho.reshape(mu.size, -1)[:, 0]
                own = zip(first_lags, sigma2.ravel(), mu.ravel(), strict=True)
                found += [Persistence(r, s, m, centres[m], units[m]) for r, s, m in own]
    return found
