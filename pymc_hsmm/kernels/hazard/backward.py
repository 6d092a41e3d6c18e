"""The backward pass. `start` and `after` mean what they do without a shift.

The `horizon` of state j at step t is the likelihood of the later data if a stay that covers t
ended just where they favour most. Its true likelihood is an average over its ends, and so a
`share` of that, at most 1:

    share(t, age) = h * ending[t] + (1 - h) * going_on[t] * share(t + 1, age + 1)

Unrolled, this is a sum over ends. What is left of it is at most the product of the factors
(1 - h) * going_on so far, so it stops once that is negligible beside the sum. `far_ends` does that
sum for most laws, and `_share_beyond` for tables, very short stays and the best path. A share too
small for plain numbers is summed again in logarithms.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry import duration_probabilities as durations
from pymc_hsmm.kernels.entry.backward import INVALID, TABLE_TOO_SHORT, log_add, relative_emission
from pymc_hsmm.kernels.entry.duration_probabilities import NEGLIGIBLE, PAD, Durations
from pymc_hsmm.kernels.hazard import far_ends
from pymc_hsmm.kernels.hazard import odds as law_odds
from pymc_hsmm.kernels.hazard.far_ends import FarEnds
from pymc_hsmm.kernels.hazard.odds import Odds
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import helper, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, load, splat, store
from pymc_hsmm.kernels.tables import Tables, check_shapes, values_are_valid

# With shifts below MILD, the cut-offs of the odds cost a share above SMALLEST no digit.
MILD = 150.0
SMALLEST = 1e-170
_TOLERANCE = math.exp(-NEGLIGIBLE)
_FIRST_BLOCK, _LAST_BLOCK = 64, 512  # steps whose odds are computed at once


class HazardMessages(NamedTuple):
    """The result of a backward pass. Arrays are (state, time), but `emission` is in columns."""

    status: Any
    loglik: Any
    evidence: Any
    emission: Any
    shift: Any
    ratio: Any  # exp(shift)
    mild: Any  # (state,): whether `ratio` is exact
    start: Any
    after: Any
    log_share: Any  # of a stay that starts here
    ending: Any
    going_on: Any
    log_ending: Any
    log_going_on: Any
    odds: Odds
    law: Durations


class _Work(NamedTuple):
    far: FarEnds
    gentle: Any  # (state,): whether `far_ends` may take its shifts
    in_logs: Any  # (state,): whether `against` and `share` hold logarithms, for this tile
    against: Any  # (state + 1, step, lane): the first block of each state, and any later one
    share: Any  # (state, lane)
    horizon: Any  # (state,), in logs


@helper
def odds_of(tables: Tables) -> Odds:
    """Check the shapes, and prepare the odds for the longest sequence."""
    check_shapes(tables)
    if tables.shift.size == 0:
        raise ValueError("These kernels need a shift.")
    return law_odds.prepare(
        tables.log_mu,
        tables.log_alpha,
        tables.log_pmf,
        tables.log_survival,
        tables.family,
        tables.first,
        tables.lengths,
        tables.lengths.max(),
    )


@inlined
def slot_of(odds: Odds, j: int, t: int, begin: int, end: int) -> int:
    """Turn to the stay in state j from step t, in the sequence from `begin` to `end`."""
    if t == begin and odds.first.size > 0:
        return law_odds.open_first(odds, j, begin, end - begin)
    return law_odds.open_stay(odds, j, t)


@inner
def _share_in_logs(
    out: HazardMessages, slot: int, j: int, start: int, end: int, maximise: bool
) -> float:
    """The plain sum over the ends of one stay."""
    top, scale, left = -np.inf, 1.0, 0.0  # the sum so far is scale * exp(top)
    for t in range(start, end - 1):
        if not law_odds.knows(out.odds, slot, t - start + 1):
            out.status[0] = TABLE_TOO_SHORT
            return 0.0
        leave, stay = law_odds.log_chances(out.odds, slot, t - start + 1, out.shift[j, t + 1])
        term = left + leave + out.log_ending[j, t]
        gap = abs(term - top)
        smaller = math.exp(-gap) if gap < 45.0 and not maximise else 0.0
        top, scale = (term, 1.0 + scale * smaller) if term > top else (top, scale + smaller)
        left += stay + out.log_going_on[j, t]
        if not left > top - NEGLIGIBLE:
            return top + math.log(scale)
    total = top + math.log(scale)
    return max(total, left) if maximise else log_add(total, left)


@inlined
def _share_beyond(
    out: HazardMessages, work: _Work, j: int, step: int, end: int, maximise: bool
) -> Any:
    """Return the shares, at step + LANES, of the stays from the LANES steps before it."""
    odds, t = out.odds, step + LANES
    size = max(min(_FIRST_BLOCK, end - step), LANES)
    slab, block = j, step
    law_odds.fill_over_starts(odds, out.law, j, step, np.int64(1), size, work.against[j])
    if t >= end:
        return splat(1.0)
    if law_odds.is_memoryless(odds, j):
        return splat(math.exp(out.log_share[j, t]))
    total, left = splat(0.0), splat(1.0)
    while t < end - 1:
        if t == block + size:
            slab, block, size = odds.steady.size, t, min(t - step, _LAST_BLOCK, end - t)
            law_odds.fill_over_starts(
                odds, out.law, j, step, t - step + 1, size, work.against[slab]
            )
        against, ratio = load(work.against, (slab, t - block, 0)), out.ratio[j, t + 1]
        scale = 1.0 / (against + ratio)
        term = left * (scale * (ratio * out.ending[j, t]))
        total = simd.maximum(total, term) if maximise else total + term
        left *= against * scale * out.going_on[j, t]
        t += 1
        if not simd.any_less((total + SMALLEST) * _TOLERANCE, left):
            left = splat(0.0)
            break
    if not law_odds.knows(odds, j, t - step):
        out.status[0] = TABLE_TOO_SHORT
    return simd.maximum(total, left) if maximise else total + left


@inlined
def _open_tile(
    out: HazardMessages, work: _Work, j: int, step: int, begin: int, end: int, maximise: bool
) -> None:
    """Work out the odds of the stays from this tile, and their shares at its end."""
    odds, near, done = out.odds, work.against[j], False
    log_share = log_factor = splat(0.0)
    if work.gentle[j] and not (maximise or law_odds.is_memoryless(odds, j)):
        own, n_blocks = (step - begin) // LANES, (end - begin + LANES - 1) // LANES
        found = far_ends.sum_far_ends(work.far, odds, out.law, j, step, own, n_blocks, near)
        done, log_share, log_factor = found
    work.in_logs[j] = False
    if not done:
        if not law_odds.knows(odds, j, min(LANES, end - step - 1)):
            out.status[0] = TABLE_TOO_SHORT
        store(work.share, (j, 0), _share_beyond(out, work, j, step, end, maximise))
    elif simd.any_less(MILD, log_factor) or simd.any_less(log_share, -2 * MILD):
        work.in_logs[j] = True
        store(work.share, (j, 0), log_share)
        for k in range(LANES):
            store(near, (k, 0), simd.log(load(near, (k, 0))) + log_factor)
    else:
        store(work.share, (j, 0), simd.exp(log_share))
        factor = simd.exp(log_factor)
        for k in range(LANES):
            store(near, (k, 0), load(near, (k, 0)) * factor)


@inlined
def _log_add(left: Any, right: Any) -> Any:
    high = simd.maximum(left, right)
    return high + simd.log(1.0 + simd.exp(simd.minimum(left, right) - high))


@inlined
def _after(out: HazardMessages, log_jump: Any, j: int, t: int, maximise: bool) -> float:
    row, top = t + 1 if log_jump.shape[0] > 1 else 0, -np.inf
    for k in range(log_jump.shape[2]):
        top = max(top, log_jump[row, j, k] + out.start[k, t + 1])
    total = 0.0
    for k in range(0 if maximise else log_jump.shape[2]):
        below = log_jump[row, j, k] + out.start[k, t + 1] - top
        if below > -40.0:
            total += math.exp(below) if below < 0.0 else 1.0
    return top + math.log(total) if total > 1.0 else top


@inlined
def _step_back(out: HazardMessages, work: _Work, j: int, t: int, step: int, maximise: bool) -> None:
    """Bring the horizon and the shares from step t + 1 to step t."""
    after, onward = out.after[j, t], out.emission[j, PAD + t + 1] + work.horizon[j]
    horizon = max(after, onward)
    gap = min(after, onward) - horizon if horizon > -np.inf else -np.inf
    small = math.exp(gap) if gap > -600.0 else 0.0
    ending, going_on = (small, 1.0) if after < onward else (1.0, small)
    out.log_ending[j, t], out.log_going_on[j, t] = (gap, 0.0) if after < onward else (0.0, gap)
    out.ending[j, t], out.going_on[j, t], work.horizon[j] = ending, going_on, horizon
    against, ratio = load(work.against, (j, t - step, 0)), out.ratio[j, t + 1]
    if work.in_logs[j]:
        shift = splat(out.shift[j, t + 1])
        whole, onwards = _log_add(against, shift), out.log_going_on[j, t] + load(work.share, (j, 0))
        share = _log_add(shift - whole + out.log_ending[j, t], against - whole + onwards)
        store(work.share, (j, 0), share)
        return
    scale = 1.0 / (against + ratio)
    leaves, stays = scale * (ratio * ending), against * scale * going_on * load(work.share, (j, 0))
    store(work.share, (j, 0), simd.maximum(leaves, stays) if maximise else leaves + stays)


@inner
def _sweep(
    out: HazardMessages, work: _Work, log_jump: Any, begin: int, end: int, maximise: bool
) -> None:
    """Pass backwards over one sequence, with the stays from LANES steps side by side."""
    odds, n_states = out.odds, out.mild.size
    law_odds.open_sequence(odds, begin, end)
    for j in range(n_states):
        work.far.stop[j] = 0
    for step in range(begin + (end - begin - 1) // LANES * LANES, begin - 1, -LANES):
        for j in range(n_states):
            _open_tile(out, work, j, step, begin, end, maximise)
        for t in range(min(step + LANES, end) - 1, step - 1, -1):
            for j in range(n_states):
                if t == end - 1:
                    work.horizon[j] = 0.0
                else:
                    out.after[j, t] = _after(out, log_jump, j, t, maximise)
                    _step_back(out, work, j, t, step, maximise)
                share, own_law = work.share[j, t - step], t == begin and odds.first.size > 0
                if work.horizon[j] == -np.inf:
                    log_share = -np.inf
                elif work.in_logs[j] and not own_law:
                    log_share = share
                elif share > SMALLEST and out.mild[j] and not own_law:
                    log_share = math.log(share)
                else:
                    slot = slot_of(odds, j, t, begin, end)
                    log_share = _share_in_logs(out, slot, j, t, end, maximise)
                out.log_share[j, t] = log_share
                out.start[j, t] = out.emission[j, PAD + t] + work.horizon[j] + log_share
        for j in range(n_states):
            far_ends.close_block(work.far, out, j, (step - begin) // LANES, step, end)


@helper
def backward(tables: Tables, maximise: bool) -> HazardMessages:
    """Compute the messages; with `maximise`, those of the best path instead of all paths."""
    odds = odds_of(tables)
    shape = n_states, n_steps = tables.emission.shape
    best, emission = relative_emission(tables.emission)
    out = HazardMessages(
        np.zeros(1, np.int64),
        np.full(tables.lengths.size, -np.inf),
        np.full(tables.lengths.size, -np.inf),
        emission,
        np.zeros((n_states, n_steps + 2 * LANES)),
        np.empty((n_states, n_steps + 2 * LANES)),
        np.empty(n_states, np.bool_),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty((n_states, n_steps + LANES)),
        np.empty((n_states, n_steps + LANES)),
        odds,
        durations.prepare(tables),
    )
    if not values_are_valid(tables):
        out.status[0] = INVALID
        return out
    gentle = np.empty(n_states, np.bool_)
    for j in range(n_states):
        for t in range(n_steps):
            out.shift[j, t] = tables.shift[j, t if tables.shift.shape[1] > 1 else 0]
        largest = splat(0.0)
        for t in range(0, n_steps, LANES):
            shift = load(out.shift, (j, t))
            largest = simd.maximum(largest, simd.maximum(shift, 0.0 - shift))
            store(out.ratio, (j, t), simd.exp(simd.minimum(simd.maximum(shift, -MILD), MILD)))
        out.mild[j] = simd.largest(largest) <= MILD
        gentle[j] = simd.largest(largest) <= far_ends.LARGEST_SHIFT and not out.law.tabulated
    work = _Work(
        far_ends.new_far_ends(out.law, tables.lengths.max()),
        gentle,
        np.empty(n_states, np.bool_),
        np.empty((n_states + 1, _LAST_BLOCK, LANES)),
        np.empty((n_states, LANES)),
        np.empty(n_states),
    )
    begin = 0
    for sequence in range(tables.lengths.size):
        end = begin + tables.lengths[sequence]
        _sweep(out, work, tables.log_jump, begin, end, maximise)
        evidence = -np.inf
        for j in range(n_states):
            term = tables.log_init[j] + out.start[j, begin]
            evidence = max(evidence, term) if maximise else log_add(evidence, term)
        out.evidence[sequence] = evidence
        out.loglik[sequence] = evidence + best[begin:end].sum()
        begin = end
    return out


@inner
def follow(
    out: HazardMessages,
    slot: int,
    j: int,
    start: int,
    end: int,
    floor: float,
    ends: Any,
    hazards: Any,
) -> int:
    """Fill in, by age, the chance given the data that a stay ends there, and its hazard.

    Return the last age, after which less than `floor` is left. ends[that + 1] is the chance of
    outlasting the sequence.
    """
    log_left = -out.log_share[j, start]
    plain = slot == j and out.mild[j] and log_left < -math.log(SMALLEST)
    left = math.exp(log_left) if plain else 1.0
    for t in range(start, end - 1):
        age = t - start + 1
        if plain:
            against, ratio = law_odds.against(out.odds, slot, age), out.ratio[j, t + 1]
            scale = 1.0 / (against + ratio)
            hazards[age] = ratio * scale
            ends[age] = left * hazards[age] * out.ending[j, t]
            left *= against * scale * out.going_on[j, t]
        else:
            leave, stay = law_odds.log_chances(out.odds, slot, age, out.shift[j, t + 1])
            hazards[age] = math.exp(leave)
            ends[age] = math.exp(min(log_left + leave + out.log_ending[j, t], 0.0))
            log_left += stay + out.log_going_on[j, t]
            left = math.exp(min(log_left, 0.0))
        if not left > floor:
            ends[age + 1] = 0.0
            return age
    ends[end - start] = left
    return end - start - 1
