"""The backward pass of Johnson and Willsky, for durations that depend on a stay's start.

start[j, t] = log p(y[t:] | a stay in j starts at t)
after[j, t] = log p(y[t + 1:] | a stay in j has t as its last step)

Both are relative to the best emission of each step, which keeps an outlier's size out of them.
Tiles are aligned to the end of each sequence, so only a sequence's first tile is ragged. Its
idle lanes write into the previous sequence, which is computed later and overwrites them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry import duration_probabilities as durations
from pymc_hsmm.kernels.entry.duration_probabilities import PAD, Durations, accumulate
from pymc_hsmm.kernels.entry.far_ends import WEIGHT_FLOOR, EndBlocks, sum_far_ends
from pymc_hsmm.kernels.entry.near_ends import Tile, add_near_ends, mix_starts, new_tile
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import compiled, helper, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, if_less, lane_numbers, load, splat, store
from pymc_hsmm.kernels.tables import Tables, check_shapes, values_are_valid

FINE, INVALID, TABLE_TOO_SHORT = 0, 1, 2


class Messages(NamedTuple):
    """The result of a backward pass. Time is in columns; see `durations`."""

    status: Any  # (1,): FINE, or why the rest must not be used
    loglik: Any  # (sequence,)
    evidence: Any  # (sequence,): loglik on the scale of `start`
    emission: Any
    start: Any
    after: Any
    outlast: Any  # the part of `start` from a stay that outlasts the sequence
    law: Durations
    blocks: EndBlocks


@inlined
def _open_tile(
    out: Messages,
    work: Tile,
    j: int,
    column: int,
    tile: int,
    n_later: int,
    n_idle: int,
    censored: bool,
    maximise: bool,
) -> None:
    """Sum the stays that leave the tile."""
    law = out.law
    top, scale, to_the_end, stop = sum_far_ends(
        law, out.blocks, j, column, tile, n_later, n_idle, maximise
    )
    if not durations.reaches(law, min(LANES * stop, LANES * (n_later + 1) - n_idle)):
        out.status[0] = TABLE_TOO_SHORT
    emitted = simd.reverse(simd.running_total(simd.reverse(load(out.emission, (j, column)))))
    outlast = splat(-np.inf)
    if censored and simd.any_less(top - durations.NEGLIGIBLE, to_the_end):
        outlast = durations.survival_over_starts(law, j, column, LANES * (n_later + 1)) + to_the_end
        top, scale = accumulate(top, scale, outlast, splat(1.0))
    store(out.outlast, (j, column), outlast + emitted)
    store(work.top, (j, 0), top + emitted)
    store(work.scale, (j, 0), scale)


@inlined
def _close_tile(
    out: Messages, work: Tile, j: int, column: int, tile: int, beyond: float, maximise: bool
) -> None:
    """Store the tile's messages, and sum it up as a block of ends for earlier tiles."""
    start = load(work.top, (j, 0))
    store(out.start, (j, column), start if maximise else start + simd.log(load(work.scale, (j, 0))))
    after = simd.load_column(work.next_top, j) + simd.log(simd.load_column(work.next_scale, j))
    store(out.after, (j, column), after)
    so_far = simd.running_total(load(out.emission, (j, column)))
    value, emitted = after + so_far, simd.last_lane(so_far)
    peak = simd.largest(value)
    blocks = out.blocks
    store(blocks.value, (j, tile, 0), value)
    weight = if_less(WEIGHT_FLOOR, value - peak, simd.exp(value - peak), 0.0)
    store(blocks.weight, (j, tile, 0), weight)
    blocks.peak[j, tile], blocks.emitted[j, tile] = peak, emitted
    blocks.peak_at[j, tile] = int(simd.largest(if_less(value, peak, 0.0, lane_numbers())))
    blocks.horizon[j, tile] = max(peak, emitted + beyond)


@inner
def _sweep(
    out: Messages,
    work: Tile,
    begin: int,
    end: int,
    last_tile: int,
    censored: bool,
    maximise: bool,
) -> None:
    """Pass backwards over the sequence of steps begin, ..., end - 1."""
    n_states = out.start.shape[0]
    for j in range(n_states):
        work.next_top[LANES - 1, j] = -np.inf if censored else 0.0
        work.next_scale[LANES - 1, j] = 1.0
    for n_later in range((end - begin + LANES - 1) // LANES):
        tile, step = last_tile - n_later, end - LANES * (n_later + 1)
        column, n_idle = step + PAD, max(begin - step, 0)
        for j in range(n_states):
            _open_tile(out, work, j, column, tile, n_later, n_idle, censored, maximise)
        add_near_ends(work, out.law, out.emission, step, n_idle, maximise)
        for j in range(n_states):
            beyond = out.blocks.horizon[j, tile + 1] if n_later > 0 else 0.0
            _close_tile(out, work, j, column, tile, beyond, maximise)
        if step > begin:
            for j in range(n_states):  # start afresh, or the scales would grow from tile to tile
                work.top[j, 0], work.scale[j, 0] = out.start[j, column], 1.0
            mix_starts(work, step, 0, LANES - 1, maximise)


@inner
def log_add(left: float, right: float) -> float:
    """Return log(exp(left) + exp(right))."""
    high, low = max(left, right), min(left, right)
    return high + math.log1p(math.exp(low - high)) if low > high - 40.0 else high


@inner
def _first_stay(out: Messages, first: Any, j: int, begin: int, end: int, maximise: bool) -> float:
    result, emitted = -np.inf, 0.0
    for t in range(begin, end):
        emitted += out.emission[j, PAD + t]
        term = first[j, t] + emitted + (out.after[j, PAD + t] if t < end - 1 else 0.0)
        result = max(result, term) if maximise else log_add(result, term)
    return result


@helper
def relative_emission(emission: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split the emissions into the best of each step and, in columns, the shortfall from it."""
    n_states, n_steps = emission.shape
    best = np.full(n_steps, -1e308)
    relative = np.zeros((n_states, n_steps + 2 * PAD))
    for j in range(n_states):
        source = emission[j]
        for t in range(n_steps):
            best[t] = source[t] if source[t] > best[t] else best[t]
    for j in range(n_states):
        source, row = emission[j], relative[j, PAD:]
        for t in range(n_steps):
            row[t] = source[t] - best[t]
    return best, relative


@helper
def count_tiles(lengths: np.ndarray) -> int:
    """Return how many tiles the sequences take."""
    n_tiles = 0
    for length in lengths:
        n_tiles += (length + LANES - 1) // LANES
    return n_tiles


@compiled
def backward(tables: Tables, maximise: bool) -> Messages:
    """Compute the messages; with `maximise`, those of the best path instead of all paths."""
    check_shapes(tables)
    n_states, n_steps = tables.emission.shape
    n_tiles = count_tiles(tables.lengths)
    best, emission = relative_emission(tables.emission)
    out = Messages(
        np.zeros(1, np.int64),
        np.full(tables.lengths.size, -np.inf),
        np.full(tables.lengths.size, -np.inf),
        emission,
        np.empty(emission.shape),
        np.empty(emission.shape),
        np.empty(emission.shape),
        durations.prepare(tables),
        EndBlocks(
            np.empty((n_states, n_tiles, LANES)),
            np.empty((n_states, n_tiles, LANES)),
            np.empty((n_states, n_tiles)),
            np.empty((n_states, n_tiles), np.int64),
            np.empty((n_states, n_tiles)),
            np.empty((n_states, n_tiles)),
            np.empty((n_states, n_tiles, 2), np.int64),
            np.zeros((n_states, n_tiles)),
        ),
    )
    if not values_are_valid(tables):
        out.status[0] = INVALID
        return out
    for j in range(n_states):
        durations.fill_blocks(out.law, j, np.int64(0))
    work = new_tile(tables.log_jump, out.law)
    end, last_tile = n_steps, n_tiles - 1
    for sequence in range(tables.lengths.size - 1, -1, -1):
        begin = end - tables.lengths[sequence]
        _sweep(out, work, begin, end, last_tile, tables.right_censored[()] != 0, maximise)
        evidence = -np.inf
        for j in range(n_states):
            if tables.first.size > 0:
                out.start[j, PAD + begin] = _first_stay(out, tables.first, j, begin, end, maximise)
            term = tables.log_init[j] + out.start[j, PAD + begin]
            evidence = max(evidence, term) if maximise else log_add(evidence, term)
        out.evidence[sequence] = evidence
        out.loglik[sequence] = evidence + best[begin:end].sum()
        last_tile -= (end - begin + LANES - 1) // LANES
        end = begin
    return out
