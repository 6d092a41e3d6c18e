"""Hamiltonian Monte Carlo with a dense metric, whose leapfrog steps are halved where they must be.

One step size seldom suits a whole posterior: it is too long in the neck of a funnel, or against a
wall. So a step that changes the energy by more than `TOLERANCE` is taken again as 2, 4, 8, ...
shorter ones. The move stays exact, since it is refused unless the way back would be divided alike.
That is the rule of Bou-Rabee, Carpenter, Kleppe and Liu (2025) for their sampler WALNUTS.
"""

from typing import NamedTuple

import numpy as np

from pymc_hsmm.inference.density import Density

TOLERANCE = 2.0
MAX_HALVINGS = 6  # a step that needs more has diverged


class Position(NamedTuple):
    """A vector, with the log density and its gradient there."""

    x: np.ndarray
    logp: float
    gradient: np.ndarray

    @classmethod
    def of(cls, density: Density, x: np.ndarray) -> "Position":
        return cls(x, *density(x))


class Transition(NamedTuple):
    """The new `position`, the probability with which the proposal was accepted, and its fate.

    `whole_steps` is the share of the steps that were not divided.
    """

    position: Position
    acceptance: float
    is_divergent: bool
    whole_steps: float


class _Phase(NamedTuple):
    position: Position
    momentum: np.ndarray
    energy: float


def _leapfrog(density: Density, start: _Phase, root: np.ndarray, step: float, n: int) -> _Phase:
    """Cover the time `step` in n leapfrog steps."""
    position, momentum, step = start.position, start.momentum, step / n
    for _ in range(n):
        momentum = momentum + position.gradient @ root * (step / 2)
        position = Position.of(density, position.x + root @ (step * momentum))
        if not np.isfinite(position.logp):
            break
        momentum = momentum + position.gradient @ root * (step / 2)
    return _Phase(position, momentum, momentum @ momentum / 2 - position.logp)


def _coarsest(
    density: Density, start: _Phase, root: np.ndarray, step: float, n_trials: int
) -> tuple[_Phase | None, int]:
    """Return the end of the first division that keeps the energy, and how often it halves."""
    for halvings in range(n_trials):
        end = _leapfrog(density, start, root, step, 2**halvings)
        if abs(end.energy - start.energy) <= TOLERANCE:
            return end, halvings
    return None, n_trials


def hamiltonian_move(
    rng: np.random.Generator,
    density: Density,
    position: Position,
    root: np.ndarray,
    step_size: float,
    n_steps: int,
) -> Transition:
    """Make one transition. The inverse mass matrix is `root @ root.T`."""
    momentum, n_whole = rng.standard_normal(position.x.size), 0
    start = phase = _Phase(position, momentum, float(momentum @ momentum) / 2 - position.logp)
    for done in range(1, n_steps + 1):
        end, halvings = _coarsest(density, phase, root, step_size, MAX_HALVINGS + 1)
        if end is None or _coarsest(density, end, root, -step_size, halvings)[0] is not None:
            return Transition(position, 0.0, end is None, n_whole / done)
        phase, n_whole = end, n_whole + (halvings == 0)
    acceptance = float(np.exp(min(start.energy - phase.energy, 0)))
    accepted = rng.random() < acceptance
    return Transition(
        phase.position if accepted else position, acceptance, False, n_whole / n_steps
    )
