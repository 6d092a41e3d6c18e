"""Metropolis-Hastings updates from a list of proposals."""

from collections.abc import Callable, Sequence

import numpy as np

# Returns the proposed position, and the logarithm of the Hastings ratio or the Jacobian.
Proposal = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, float]]


def metropolis(
    rng: np.random.Generator,
    log_density: Callable[[np.ndarray], float],
    x: np.ndarray,
    proposals: Sequence[Proposal],
) -> tuple[np.ndarray, int]:
    """Try the proposals in turn. Return the last position, and how many were accepted."""
    logp, n_accepted = log_density(x) if proposals else 0.0, 0
    for proposal in proposals:
        moved, log_correction = proposal(x, rng)
        found = log_density(moved)
        if found + log_correction - logp > -rng.standard_exponential():
            x, logp, n_accepted = moved, found, n_accepted + 1
    return x, n_accepted


def random_walk(
    coordinate: int, step_size: float, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Propose a Normal change of one coordinate."""
    return x + (np.arange(x.size) == coordinate) * step_size * rng.normal(), 0.0
