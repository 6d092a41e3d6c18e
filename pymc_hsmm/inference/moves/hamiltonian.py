"""Hamiltonian Monte Carlo with a dense metric and a fixed number of leapfrog steps."""

from typing import NamedTuple

import numpy as np

from pymc_hsmm.inference.density import Density

MAX_ENERGY_ERROR = 1000.0  # beyond this a trajectory has diverged, as in Stan and PyMC


class Transition(NamedTuple):
    """The new `position`, the probability with which the proposal was accepted, and its fate."""

    position: np.ndarray
    acceptance: float
    is_divergent: bool


def hamiltonian_move(
    rng: np.random.Generator,
    density: Density,
    x: np.ndarray,
    root: np.ndarray,
    step_size: float,
    n_steps: int,
) -> Transition:
    """Make one transition. The inverse mass matrix is `root @ root.T`."""
    proposal, error = _trajectory(
        density, x, rng.standard_normal(x.size), step_size * root, n_steps
    )
    acceptance = np.exp(min(-error, 0))
    position = proposal if rng.random() < acceptance else x
    return Transition(position, acceptance, bool(error > MAX_ENERGY_ERROR))


def _trajectory(
    density: Density, x: np.ndarray, momentum: np.ndarray, root: np.ndarray, n_steps: int
) -> tuple[np.ndarray, float]:
    """Return where the leapfrog integrator ends, and how much energy it has gained."""
    logp, gradient = density(x)
    energy = momentum @ momentum / 2 - logp
    for _ in range(n_steps):
        momentum = momentum + gradient @ root / 2
        x = x + root @ momentum
        logp, gradient = density(x)
        if not np.isfinite(logp):
            return x, np.inf
        momentum = momentum + gradient @ root / 2
    error = momentum @ momentum / 2 - logp - energy
    return x, np.inf if np.isnan(error) else error
