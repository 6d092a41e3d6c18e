"""Jumps between known modes: Metropolis-Hastings with independent proposals from their mixture.

Poisson stays give the coefficients one narrow mode for each way of cutting the series into stays.
A ladder finds those, but a replica keeps its mode for hundreds of iterations on the low rungs,
while others make the round trips. So a side mode comes and goes too slowly to get its due share.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

DEGREES = 12.0  # of freedom of each component, whose tails must cover those of its mode


class Mixture(NamedTuple):
    """Student components: `centres` (mode, coordinate), `roots` of their scales, and `weights`."""

    centres: np.ndarray
    roots: np.ndarray
    weights: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        k = rng.choice(self.weights.size, p=self.weights)
        noise = rng.standard_normal(self.centres.shape[1])
        return self.centres[k] + self.roots[k] @ noise * np.sqrt(DEGREES / rng.chisquare(DEGREES))

    def log_density(self, x: np.ndarray) -> float:
        """Return it up to a constant."""
        white = np.linalg.solve(self.roots, (x - self.centres)[..., None])
        kernel = -(DEGREES + x.size) / 2 * np.log1p((white**2).sum(axis=(1, 2)) / DEGREES)
        return float(logsumexp(kernel - np.linalg.slogdet(self.roots)[1], b=self.weights))


NO_MODES = Mixture(np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0))


def jump(
    rng: np.random.Generator,
    log_density: Callable[[np.ndarray], float],
    x: np.ndarray,
    mixture: Mixture,
    n_proposals: int,
) -> np.ndarray:
    """Try so many proposals in turn, and return the last position."""
    weight = log_density(x) - mixture.log_density(x)
    for _ in range(n_proposals):
        proposal = mixture.draw(rng)
        found = log_density(proposal) - mixture.log_density(proposal)
        if found - weight > -rng.standard_exponential():
            x, weight = proposal, found
    return x
