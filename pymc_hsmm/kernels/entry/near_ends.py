"""Sum over the stays that start and end in one tile.

Each step waits for the one after it, so the time goes to latency. Where the tile's messages fit
the range of a double they are summed as plain numbers, which takes no exponential per step.
Otherwise they are summed in logs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry.duration_probabilities import (
    NEGLIGIBLE,
    PAD,
    Durations,
    accumulate,
    pmf_over_starts,
)
from pymc_hsmm.kernels.entry.far_ends import MAX_SCALE
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import helper, inlined
from pymc_hsmm.kernels.support.simd import (
    LANES,
    NARROW,
    any_less,
    if_less,
    lane_numbers,
    load,
    store,
)

# A scale counts paths within one tile, so it needs room beyond NEGLIGIBLE.
_FAR_BELOW = NEGLIGIBLE + math.log(MAX_SCALE) + 20.0

# Plain sums lose only factors below exp(-600). The other factors of such a term come to at most
# exp(MAX_GAIN), so it cannot matter to a result above exp(LOWEST).
MAX_GAIN, LOWEST = 150.0, -400.0
_SMALLEST, _LARGEST = math.exp(LOWEST), 1e9

_FAR, _LEAD, _EMITS, _HORNER, _START, _AFTER = range(6)


class Tile(NamedTuple):
    """Work space for one tile at a time."""

    into: Any  # log_jump as (rows, to, from), with room to read a vector past the end
    jump: Any  # exp(log_jump)
    near: Any  # (state, LANES * last step + start): stays that lie inside the tile
    top: Any  # (state, start): the message `start`, as scale * exp(top)
    scale: Any
    next_top: Any  # (last step, state): the message `after`, likewise
    next_scale: Any
    short: Any  # (state, 2 * LANES): exp(base(LANES - i)), then zeros
    gain: Any  # (state,): the largest of those bases
    plain: Any  # (state, _FAR ... _AFTER, lane)


@helper
def new_tile(log_jump: np.ndarray, law: Durations) -> Tile:
    """Allocate the work space. Block 0 of `law` must be ready."""
    rows, n_states, _ = log_jump.shape
    into, jump = np.zeros((rows + 2, n_states, n_states)), np.empty(log_jump.shape)
    for row in range(rows):
        for j in range(n_states):
            for k in range(n_states):
                into[row, k, j] = log_jump[row, j, k]
                jump[row, j, k] = math.exp(log_jump[row, j, k])
    short, gain = np.zeros((n_states, 2 * LANES)), np.zeros(n_states)
    for j in range(n_states):
        for i in range(LANES):
            short[j, i] = math.exp(law.base[j, PAD + LANES - i])
            gain[j] = max(gain[j], law.base[j, PAD + LANES - i])
    return Tile(
        into,
        jump,
        np.empty((n_states, LANES * LANES)),
        np.empty((n_states, LANES)),
        np.empty((n_states, LANES)),
        np.zeros((LANES, n_states + NARROW)),
        np.zeros((LANES, n_states + NARROW)),
        short,
        gain,
        np.ones((n_states, _AFTER + 1, LANES)),
    )


@inlined
def mix_starts(work: Tile, step: int, lane: int, slot: int, maximise: bool) -> None:
    """Mix the starts in `lane` into the message after a stay that ends just before `step`."""
    n_states = work.top.shape[0]
    row = step if work.jump.shape[0] > 1 else 0
    for j in range(0, n_states, NARROW):
        top = simd.load_narrow(work.into, (row, 0, j)) + work.top[0, lane]
        for k in range(1, n_states):
            top = simd.maximum(top, simd.load_narrow(work.into, (row, k, j)) + work.top[k, lane])
        scale = if_less(top, np.inf, 0.0, 0.0)
        for k in range(n_states):  # the next step waits for these, so they must not wait in turn
            term = simd.load_narrow(work.into, (row, k, j)) + work.top[k, lane]
            scale += simd.exp(term - top) * work.scale[k, lane]
        store(work.next_top, (slot, j), top)
        store(work.next_scale, (slot, j), if_less(top, np.inf, 1.0, 1.0) if maximise else scale)


@inlined
def _add_end(work: Tile, j: int, k: int) -> None:
    """Add the stays whose last step is lane k to the starts up to that lane."""
    for lane in range(0, k + 1, NARROW):
        term = simd.load_narrow(work.near, (j, LANES * k + lane)) + work.next_top[k, j]
        top, scale = simd.load_narrow(work.top, (j, lane)), simd.load_narrow(work.scale, (j, lane))
        if any_less(top, term + _FAR_BELOW):
            top, scale = accumulate(top, scale, term, work.next_scale[k, j])
            store(work.top, (j, lane), top)
            store(work.scale, (j, lane), scale)


@inlined
def _sum_in_logs(
    work: Tile, law: Durations, emission: Any, step: int, n_idle: int, maximise: bool
) -> None:
    n_states, column = work.top.shape[0], PAD + step
    for j in range(n_states):
        emitted = simd.splat(0.0)
        for k in range(LANES):
            emitted += if_less(k, lane_numbers(), 0.0, emission[j, column + k])
            store(work.near, (j, LANES * k), emitted + pmf_over_starts(law, j, column, k + 1))
    for k in range(LANES - 1, n_idle - 1, -1):
        for j in range(n_states):
            _add_end(work, j, k)
        if k > n_idle:
            mix_starts(work, step + k, k, k - 1, maximise)


@inlined
def _leave_logs(work: Tile, law: Durations, emission: Any, column: int, unit: float) -> bool:
    """Lay out the factors of the plain sums, or return False if they are unlikely to fit."""
    for j in range(work.top.shape[0]):
        slope, emits = load(law.slope, (j, column)), load(emission, (j, column))
        far, lead = load(work.top, (j, 0)) - unit, slope - load(law.offset, (j, column)) + emits
        if any_less(MAX_GAIN, simd.maximum(slope, 0.0) * (LANES - 1) + work.gain[j]) or any_less(
            simd.maximum(far, lead), LOWEST
        ):
            return False
        store(work.plain, (j, _FAR, 0), simd.exp(far) * load(work.scale, (j, 0)))
        store(work.plain, (j, _LEAD, 0), simd.exp(lead))
        store(work.plain, (j, _EMITS, 0), simd.exp(emits))
        store(work.plain, (j, _HORNER, 0), simd.splat(0.0))
        after = math.exp(work.next_top[LANES - 1, j] - unit) * work.next_scale[LANES - 1, j]
        work.plain[j, _AFTER, LANES - 1] = after
    return True


@inlined
def _sum_plainly(work: Tile, law: Durations, emission: Any, step: int, n_idle: int) -> bool:
    """Sum by Horner's rule in `law.x`. If that loses digits, change no message and say so."""
    n_states, plain, unit = work.top.shape[0], work.plain, -1e308
    for j in range(n_states):
        unit = max(unit, simd.largest(load(work.top, (j, 0))), work.next_top[LANES - 1, j])
    if not _leave_logs(work, law, emission, PAD + step, unit):
        return False
    fits = True
    for done in range(LANES - n_idle):
        k = (LANES - 1 - done) % LANES  # visibly not negative, which spares every index a test
        for j in range(n_states):
            ending = load(work.short, (j, done)) * plain[j, _AFTER, k]
            horner = load(plain, (j, _HORNER, 0)) + ending
            start = plain[j, _HORNER, k] + work.short[j, LANES - 1] * plain[j, _AFTER, k]
            plain[j, _START, k] = start = start * plain[j, _LEAD, k] + plain[j, _FAR, k]
            fits &= (start > _SMALLEST) & (start < _LARGEST)
            growth = load(law.x, (j, PAD + step)) * plain[j, _EMITS, k]
            store(plain, (j, _HORNER, 0), horner * growth)
        row = max(step + k, 0) if work.jump.shape[0] > 1 else 0
        for j in range(n_states if k > n_idle else 0):
            after = work.jump[row, j, 0] * plain[0, _START, k]
            after += work.jump[row, j, 1] * plain[1, _START, k]  # the caller vouches for two
            for i in range(2, n_states):
                after += work.jump[row, j, i] * plain[i, _START, k]
            plain[j, _AFTER, max(k - 1, 0)] = after
            fits &= (after > _SMALLEST) & (after < _LARGEST)  # `jump` may hold evidence
    for j in range(n_states if fits else 0):
        store(work.top, (j, 0), simd.splat(unit))
        store(work.scale, (j, 0), load(plain, (j, _START, 0)))
        for k in range(LANES - 1):
            work.next_top[k, j], work.next_scale[k, j] = unit, plain[j, _AFTER, k]
    return fits


@inlined
def add_near_ends(
    work: Tile, law: Durations, emission: Any, step: int, n_idle: int, maximise: bool
) -> None:
    """Complete the messages of the tile from `step` on, whose first `n_idle` lanes are unused.

    On entry `work` holds the stays that leave the tile, and `after` of its last step.
    """
    in_logs = maximise or law.varying_table or work.top.shape[0] < 2
    if in_logs or not _sum_plainly(work, law, emission, step, n_idle):
        _sum_in_logs(work, law, emission, step, n_idle, maximise)
