"""Sum over the far ends of negative binomial or Poisson stays, however long they are.

The sum runs from old ages to young, sixteen stays side by side. That is the direction in which the
law's own recursion is stable: with p the probability of an age and s that of all later ones, the
hazard is p r / (s + p r), where r = exp(shift). Within a block of sixteen steps the share is kept
as a fraction, so that no step divides. Between blocks all numbers are rescaled, so that none
underflows, though a young Poisson stay may have a hazard of exp(-3000).

The sum starts where that of the next tile could have stopped. If what it leaves out cannot be shown
to be negligible, it is done again from twice as far.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels import stay_families
from pymc_hsmm.kernels.entry.duration_probabilities import (
    NEGLIGIBLE,
    PAD,
    Durations,
    accumulate,
    shape_in,
)
from pymc_hsmm.kernels.hazard import odds as law_odds
from pymc_hsmm.kernels.hazard.odds import Odds
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import helper, inlined, inner
from pymc_hsmm.kernels.support.simd import (
    LANES,
    any_less,
    if_less,
    lane_numbers,
    load,
    splat,
    store,
)

# Within these bounds a block's products stay in range, and what underflows is negligible.
LARGEST_SHIFT = 15.0
_STEEPEST_FALL, _STEEPEST_RISE = math.exp(2.0), math.exp(-12.0)  # of p(age) / p(age + 1)
_SMALL, _LARGE = 1e-40, 1e40  # beyond these a number is moved into its logarithm


class FarEnds(NamedTuple):
    """Each finished tile of a sequence as a block of ends. The leading axes are (state, block)."""

    ratio: Any  # (..., LANES): exp(shift), or 0 where the sequence has ended
    weight: Any  # (..., LANES): ratio * ending * going_on since the block began, over exp(peak)
    peak: Any
    through: Any  # the log of going_on over the whole block
    carried: Any  # a bound on the log of all that a stay keeps over the block
    stop: Any  # (state,): the block at which the last sum could have stopped
    older: Any  # (state, oldest - age): x p(age) / p(age + 1)


@helper
def new_far_ends(law: Durations, longest: int) -> FarEnds:
    shape = n_states, n_blocks = law.shapes.size, longest // LANES + 2
    older = np.ones((n_states, LANES * (n_blocks + 2)))
    for j in range(n_states):
        for i in range(0, LANES * n_blocks, LANES):
            age = (LANES * n_blocks - i) - lane_numbers()
            ratios = stay_families.pmf_ratios(splat(1.0), splat(0.0), age, shape_in(law, j))
            store(older, (j, i), 1.0 / ratios)
    blocks = (n_states, n_blocks, LANES)
    stop = np.zeros(n_states, np.int64)
    return FarEnds(
        np.empty(blocks),
        np.empty(blocks),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        stop,
        older,
    )


@inlined
def close_block(far: FarEnds, out: Any, j: int, block: int, step: int, end: int) -> None:
    """Sum up a finished tile. `out` is the backward pass's messages."""
    lane, n = lane_numbers(), end - 1 - step
    going_on = if_less(lane, n, load(out.log_going_on, (j, step)), 0.0)
    store(far.weight, (j, block, 0), simd.running_total(going_on))
    far.through[j, block] = far.weight[j, block, LANES - 1]
    for k in range(LANES - 1, -1, -1):
        far.weight[j, block, k] = far.weight[j, block, k - 1] if k else 0.0
    value = load(far.weight, (j, block, 0)) + load(out.log_ending, (j, step))
    value = if_less(lane, n, value + load(out.shift, (j, step + 1)), -np.inf)
    far.peak[j, block] = simd.largest(value)
    store(far.weight, (j, block, 0), simd.exp(value - far.peak[j, block]))
    store(far.ratio, (j, block, 0), if_less(lane, n, load(out.ratio, (j, step + 1)), 0.0))


@inlined
def _is_gentle(law: Durations, j: int, column: int, age: int) -> bool:
    x, slope = load(law.x, (j, column)), load(law.slope, (j, column))
    ratio = 1.0 / stay_families.pmf_ratios(x, slope, splat(age), shape_in(law, j))
    return not (any_less(_STEEPEST_FALL, ratio) or any_less(ratio, _STEEPEST_RISE))


@inlined
def _log_odds_at(odds: Odds, law: Durations, j: int, step: int, age: int) -> Any:
    if odds.steady[j] and law_odds.against(odds, j, age) < law_odds.EXTREME:
        found = simd.reverse(load(odds.against, (j, PAD + age - LANES + 1)))
        if not any_less(law_odds.EXTREME, found):
            return simd.log(found)
    return law_odds.log_over_starts(law, j, step, age)


@inlined
def _out_of_range(x: Any) -> bool:
    return any_less(_LARGE, x) or any_less(if_less(0.0, x, x, 1.0), _SMALL)


@inner
def _sum_from(
    far: FarEnds, x: Any, log_odds: Any, j: int, own: int, stop: int, outlasts: bool, near: Any
) -> tuple[Any, Any]:
    """Sum over the blocks from `own` + 1 to `stop` - 1. Fill `near` with the tile's own odds.

    Returns the log share, and the log of the factor by which those odds are too small.
    """
    top, scale = splat(0.0 if outlasts else -np.inf), splat(1.0)
    log_unit, inverse = 0.0 - log_odds, 1.0 / x
    p, s, unit = splat(1.0), splat(1.0), simd.exp(log_unit)  # the true p is p * unit
    place = LANES * (far.peak.shape[1] - (stop - own)) + 1  # in `older`, of the next younger age
    for block in range(stop - 1, own, -1):
        numerator, denominator, kept = splat(0.0), splat(1.0), splat(1.0)
        ratio, weight = far.ratio[j, block], far.weight[j, block]
        for i in range(LANES):
            plain = p * unit
            numerator = numerator * s + p * weight[LANES - 1 - i] * denominator
            denominator *= s + plain * ratio[LANES - 1 - i]
            kept *= s
            s += plain
            p *= inverse * load(far.older, (j, place + i))
        place += LANES
        denominator = 1.0 / denominator
        numerator, kept = numerator * denominator, kept * denominator
        far.carried[j, block] = math.log(simd.largest(kept)) + far.through[j, block]
        top, scale = top + far.through[j, block], scale * kept
        new = log_unit + far.peak[j, block]
        if _out_of_range(scale) or _out_of_range(numerator):
            top, new = top + simd.log(scale), new + simd.log(numerator)
            scale = numerator = splat(1.0)
        top, scale = accumulate(top, scale, new, numerator)
        p, s = p / s, splat(1.0)
        if _out_of_range(p):
            log_unit, p = log_unit + simd.log(p), splat(1.0)
            unit = simd.exp(log_unit)
    for i in range(LANES):
        store(near, (LANES - 1 - i, 0), s / p)
        s += p * unit
        p *= inverse * load(far.older, (j, place + i))
    return top + simd.log(scale), 0.0 - log_unit


@inlined
def sum_far_ends(
    far: FarEnds, odds: Odds, law: Durations, j: int, step: int, own: int, n_blocks: int, near: Any
) -> tuple[bool, Any, Any]:
    """Return what `_sum_from` does, for the stays from the tile `own`, which begins at `step`.

    The flag before them is False if the law is too steep, as it is for stays of very few steps.
    """
    x, stop = load(law.x, (j, PAD + step)), max(far.stop[j], own + 2)
    while True:
        stop = min(stop, n_blocks)
        oldest = LANES * (stop - own)
        if not (_is_gentle(law, j, PAD + step, 1) and _is_gentle(law, j, PAD + step, oldest)):
            far.stop[j] = 0
            return False, x, x
        log_odds = _log_odds_at(odds, law, j, step, oldest)
        log_share, log_factor = _sum_from(far, x, log_odds, j, own, stop, stop == n_blocks, near)
        floor, left = -simd.largest(0.0 - log_share) - NEGLIGIBLE, 0.0
        for block in range(own + 1, stop):
            left += far.carried[j, block]
            if not left > floor:
                far.stop[j] = block + 2
                return True, log_share, log_factor
        if stop == n_blocks:
            far.stop[j] = stop
            return True, log_share, log_factor
        stop += stop - own
