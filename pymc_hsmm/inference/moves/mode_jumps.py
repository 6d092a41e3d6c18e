"""Jumps between known modes: Metropolis-Hastings with independent proposals from their mixture.

Poisson stays give the coefficients one narrow mode for each way of cutting the series into stays.
A ladder finds those, but a replica keeps its mode for hundreds of iterations on the low rungs,
while others make the round trips. So a side mode comes and goes too slowly to get its due share.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

DEGREES = 12.0  # of freedom of each component, whose tails must cover those of its mode


class Mixture(NamedTuple):
    """Student components for some `coordinates`: their `centres`, `roots` and `weights`.

    `root @ root.T` is a component's scale matrix.
    """

    coordinates: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    weights: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        k = rng.choice(self.weights.size, p=self.weights)
        noise = rng.standard_normal(self.coordinates.size)
        return self.centres[k] + self.roots[k] @ noise * np.sqrt(DEGREES / rng.chisquare(DEGREES))

    def log_density(self, x: np.ndarray) -> float:
        """Return that of a whole vector's own coordinates, up to a constant."""
        white = np.linalg.solve(self.roots, (x[self.coordinates] - self.centres)[..., None])
        power = -(DEGREES + self.coordinates.size) / 2
        kernel = power * np.log1p((white**2).sum(axis=(1, 2)) / DEGREES)
        return float(logsumexp(kernel - np.linalg.slogdet(self.roots)[1], b=self.weights))


def jump(
    rng: np.random.Generator,
    log_density: Callable[[np.ndarray], float],
    x: np.ndarray,
    mixtures: Sequence[Mixture],
) -> np.ndarray:
    """Try a proposal from each mixture in turn, and return the last position."""
    logp = log_density(x)
    for mixture in mixtures:
        proposal = x.copy()
        proposal[mixture.coordinates] = mixture.draw(rng)
        found = log_density(proposal)
        gain = found - logp + mixture.log_density(x) - mixture.log_density(proposal)
        if gain > -rng.standard_exponential():
            x, logp = proposal, found
    return x
