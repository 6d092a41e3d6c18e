"""Metropolis-Hastings moves of the duration coefficients, with proposals from Newton's method.

With slope g and curvature C at theta, a move with the step size s proposes
Normal(theta + s C^-1 g, s (2 - s) C^-1). For a Normal target every such move is accepted, and a
step size of 1 gives an independent draw.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.regression import Local, Predictor, Regression, log_density
from pymc_hsmm.kernels.support.jit import compiled, inlined, inner

_CLIMBS = 60
_FAR = 30.0  # a squared distance from the mode, in standard deviations, beyond the block's size


class Blocks(NamedTuple):
    """Block b updates theta[members[ends[b]:ends[b + 1]]]."""

    members: Any
    ends: Any
    owners: Any  # (round, sequence, state): the block that such stays inform, or -1


class Randomness(NamedTuple):
    """Standard Normal draws (move, member), and standard exponential ones (move, block)."""

    normal: Any
    exponential: Any


@inner
def _factorise(local: Local, size: int) -> float:
    """Replace C by its Cholesky factor L, and g by L^-1 g. Return the latter's squared length."""
    factor, length = local.curvature, 0.0
    for k in range(size):
        for m in range(k + 1):
            rest = factor[k, m]
            least = 1e-12 * rest
            for i in range(m):
                rest -= factor[k, i] * factor[m, i]
            factor[k, m] = math.sqrt(max(rest, least)) if m == k else rest / factor[m, m]
        for m in range(k):
            local.slope[k] -= factor[k, m] * local.slope[m]
        local.slope[k] /= factor[k, k]
        length += local.slope[k] ** 2
    return length


@inlined
def _pull(step_size: float, length: float, size: int) -> float:
    """Return the share of Newton's step. From far away, the way back would be too unlikely."""
    return step_size * min(1.0, math.sqrt((2.0 * size + 8.0) / length))


@inner
def _displace(
    u: np.ndarray, members: np.ndarray, start: np.ndarray, move: np.ndarray, share: float
) -> None:
    for k in range(members.size):
        value = start[k] + share * move[k] if share != 0.0 else start[k]
        u[1 + members[k]], u[1 + u.size // 2 + members[k]] = value, math.exp(value)


@inner
def _unwhiten(factor: np.ndarray, move: np.ndarray, size: int) -> None:
    for k in range(size - 1, -1, -1):
        for m in range(k + 1, size):
            move[k] -= factor[m, k] * move[m]
        move[k] /= factor[k, k]


@inner
def _log_proposal(
    local: Local, size: int, length: float, step_size: float, move: np.ndarray, sign: float
) -> float:
    total, pull = 0.0, _pull(step_size, length, size)
    for k in range(size):
        white = -pull * local.slope[k]
        for m in range(k, size):
            white += local.curvature[m, k] * sign * move[m]
        total += math.log(local.curvature[k, k]) - white * white / (
            2 * step_size * (2.0 - step_size)
        )
    return total


@compiled
def update(
    model: Regression,
    shift: Predictor | None,
    blocks: Blocks,
    u: np.ndarray,
    stays: np.ndarray,
    sequences: np.ndarray,
    step_sizes: np.ndarray,
    noise: Randomness,
    climb: bool,
    work: tuple[Local, Local, np.ndarray, np.ndarray, np.ndarray],
    report: np.ndarray,
) -> None:
    """Move each block of `u` in turn, once for each row of `step_sizes` (move, block).

    With `climb`, a block that is far from its mode first goes there. `report` gets each block's
    log density at the start, and then the chance with which each move was accepted. The caller
    vouches for all shapes.
    """
    here, there, vectors, slot, chosen = work
    start, move = vectors[0], vectors[1]
    for b in range(blocks.ends.size - 1):
        members = blocks.members[blocks.ends[b] : blocks.ends[b + 1]]
        size, count = members.size, 0
        for i in range(stays.shape[1]):
            for each in range(blocks.owners.shape[0]):
                if blocks.owners[each, sequences[i], stays[1, i]] == b:
                    chosen[count] = i
                    count += 1
        for k in range(size):
            slot[1 + members[k]] = slot[1 + u.size // 2 + members[k]] = k
        own = chosen[:count]
        logp = report[0, b] = log_density(model, shift, u, slot, members, stays, own, here)
        length, share, done = _factorise(here, size), 1.0, 0
        for attempt in range(_CLIMBS + step_sizes.shape[0]):
            climbing = climb and done == 0 and attempt < _CLIMBS and length > size + _FAR
            if done == step_sizes.shape[0]:
                break
            step_size = step_sizes[done, b]
            pull, spread = _pull(step_size, length, size), math.sqrt(step_size * (2.0 - step_size))
            longest = 0.0
            for k in range(size):
                start[k] = u[1 + members[k]]
                drawn = pull * here.slope[k] + spread * noise.normal[done, blocks.ends[b] + k]
                move[k] = here.slope[k] if climbing else drawn
            _unwhiten(here.curvature, move, size)
            for k in range(size):
                longest = max(longest, abs(move[k]))
            _displace(u, members, start, move, share * min(1.0, 2.0 / longest) if climbing else 1.0)
            other = log_density(model, shift, u, slot, members, stays, own, there)
            other_length = _factorise(there, size)
            gain = other - logp
            if climbing:
                accepted = gain > 0.0 and other_length < np.inf
                share = min(2.0 * share, 1.0) if accepted else share / 4.0
            else:
                gain += _log_proposal(there, size, other_length, step_size, move, -1.0)
                gain -= _log_proposal(here, size, length, step_size, move, 1.0)
                accepted = gain > -noise.exponential[done, b]
                report[1 + done, b] = math.exp(min(gain, 0.0)) if gain > -np.inf else 0.0
                done += 1
            if accepted:
                logp, length = other, other_length
                here, there = there, here
            else:
                _displace(u, members, start, move, 0.0)
        for k in range(size):
            slot[1 + members[k]] = slot[1 + u.size // 2 + members[k]] = -1
