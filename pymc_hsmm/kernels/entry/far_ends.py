"""Sum over the stays that start in one tile and end in a later one.

This is where the time goes and where no duration cap is needed. Each block of possible ends
has a known largest value, so a whole block, or all that remains, can be shown to be negligible
without being summed. A block that matters is a polynomial in exp(slope), and costs no
exponential per term.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry import duration_probabilities as durations
from pymc_hsmm.kernels.entry.duration_probabilities import (
    NEGLIGIBLE,
    Durations,
    accumulate,
    pmf_over_starts,
)
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, any_less, if_less, lane_numbers, load, splat

# Weights further than this below a block's peak cannot be lifted to matter by a safe slope.
WEIGHT_FLOOR = -300.0

# Sums are handed on as scale * exp(top), with a scale from 1 to this.
MAX_SCALE = 1e6

LEAP_MARGIN = 4  # blocks between a leap's landing and the first that mattered to the next tile


class EndBlocks(NamedTuple):
    """What is known of each finished tile, as a block of ends. Leading axes: (state, tile).

    Sums of emissions only ever grow outwards from a stay's start. None is a difference of
    cumulative sums, so an impossible or huge observation touches only the stays that cover it.
    """

    value: Any  # (..., LANES): emissions from the block's first step to an end, and all after it
    weight: Any  # (..., LANES): exp(value - peak)
    peak: Any
    peak_at: Any
    emitted: Any  # the emissions of the whole block
    horizon: Any  # the largest value in this or any later block, seen from this block's start
    used: Any  # (..., 2): the range of blocks that mattered to this tile's starts
    skipped: Any  # the emissions of the blocks before that range


@inlined
def _polynomial(law: Durations, blocks: EndBlocks, j: int, m: int, block: int, x: Any) -> Any:
    result, bend, weight = splat(0.0), law.bend[j, m], blocks.weight[j, block]
    for i in range(LANES):
        result = simd.multiply_add(result, x, load(bend, (i,)) * weight[LANES - 1 - i])
    return result


@inner
def _term_by_term(
    law: Durations, blocks: EndBlocks, j: int, column: int, m: int, block: int, maximise: bool
) -> Any:
    top, scale = splat(-np.inf), splat(0.0)
    for k in range(LANES):
        term = pmf_over_starts(law, j, column, LANES * m + k + 1) + blocks.value[j, block, k]
        top, scale = accumulate(top, scale, term, splat(1.0))
    return top if maximise else top + simd.log(scale)


@inlined
def _peak_term(
    law: Durations, blocks: EndBlocks, j: int, column: int, m: int, block: int, between: float
) -> Any:
    term = pmf_over_starts(law, j, column, LANES * m + blocks.peak_at[j, block] + 1)
    return term + (between + blocks.peak[j, block])


@inlined
def _leap(
    law: Durations, blocks: EndBlocks, j: int, column: int, tile: int, n_later: int, idle: Any
) -> tuple[Any, int, float]:
    """Rule out at once the early ends of very long stays, guessing from the next tile how many.

    Returns a term for each start (or -inf), the first block to look at, and the emissions
    before it. A wrong guess costs time only.
    """
    if n_later > 0 and durations.has_one_mode(law):
        first, stop = blocks.used[j, tile + 1, 0], blocks.used[j, tile + 1, 1]
        if 2 * LEAP_MARGIN < first < stop:
            landing, middle = first - LEAP_MARGIN, (first + stop) // 2
            highest, between = -np.inf, 0.0
            emitted, peak = blocks.emitted[j, tile:], blocks.peak[j, tile:]
            for m in range(1, landing):
                highest = max(highest, between + peak[m])
                between += emitted[m]
            further = between
            for m in range(landing, middle):
                further += emitted[m]
            best = _peak_term(law, blocks, j, column, middle, tile + middle, further)
            # The law has one mode, so where it still rises it bounds every shorter stay.
            longest = pmf_over_starts(law, j, column, LANES * landing)
            falls = any_less(pmf_over_starts(law, j, column, LANES * landing + 1) + idle, longest)
            if not falls and not any_less(best + idle - NEGLIGIBLE, longest + highest):
                return best, landing, between
    return splat(-np.inf), 1, 0.0


@inlined
def _survey(
    law: Durations,
    blocks: EndBlocks,
    j: int,
    column: int,
    tile: int,
    n_later: int,
    idle: Any,
    leap: tuple[Any, int, float],
) -> tuple[Any, int, float]:
    """Find a large term for each start, and the block from which nothing can rival it."""
    best, landing, between = leap
    check_at = landing + 1
    for m in range(landing, n_later + 1):
        block = tile + m
        if m >= law.ready[j]:
            durations.fill_blocks(law, j, m)
        if m == check_at:
            check_at += 1 + m // 8
            rest = between + blocks.horizon[j, block]
            floor = best + idle - NEGLIGIBLE
            d = LANES * m + 1
            if not any_less(floor, rest + pmf_over_starts(law, j, column, d)) and not any_less(
                floor, rest + durations.survival_bound(law, j, column, d)
            ):
                return best, m, -np.inf
        best = simd.maximum(best, _peak_term(law, blocks, j, column, m, block, between))
        between += blocks.emitted[j, block]
    return best, n_later + 1, between


@inlined
def sum_far_ends(
    law: Durations,
    blocks: EndBlocks,
    j: int,
    column: int,
    tile: int,
    n_later: int,
    n_idle: int,
    maximise: bool,
) -> tuple[Any, Any, float, int]:
    """Sum (or maximise) over ends in the `n_later` blocks after `tile`, for each of its starts.

    The first `n_idle` lanes lie before the sequence. Returns the sums as top and scale, which
    leave out the tile's own emissions; the emissions from there to the end of the sequence (-inf
    if no stay gets that far); and the first block that was not looked at.
    """
    idle = if_less(lane_numbers(), n_idle, np.inf, 0.0)  # lifts their floor out of reach
    leap = _leap(law, blocks, j, column, tile, n_later, idle)
    best, stop, to_the_end = _survey(law, blocks, j, column, tile, n_later, idle, leap)
    floor = best + idle - NEGLIGIBLE
    slope = load(law.slope, (j, column))
    lead = slope * (1.0 - lane_numbers()) - load(law.offset, (j, column))
    x = load(law.x, (j, column))
    lowest, highest = -simd.largest(0.0 - slope), simd.largest(slope)

    quick = splat(0.0)  # relative to exp(best)
    top, scale = splat(-np.inf), splat(0.0)
    first, last, between = stop, 0, leap[2]
    for m in range(leap[1], stop):
        block = tile + m
        peak = between + blocks.peak[j, block]
        anchor, bound = durations.block_bound(law, j, column, m, slope, lead, peak)
        if any_less(floor, bound):
            if last == 0:
                first, blocks.skipped[j, tile] = m, between
            last = m
            if maximise or not durations.is_polynomial(law, j, m, lowest, highest):
                term = _term_by_term(law, blocks, j, column, m, block, maximise) + between
                top, scale = accumulate(top, scale, term, splat(1.0))
            else:
                # At huge magnitudes rounding alone could push this ratio out of range.
                ratio = simd.exp(simd.minimum(anchor - best, 300.0))
                quick += ratio * _polynomial(law, blocks, j, m, block, x * law.growth[j, m])
        between += blocks.emitted[j, block]
    blocks.used[j, tile, 0], blocks.used[j, tile, 1] = first, last + 1
    # `best` is itself one of the terms, which only matters where it swallowed the margin.
    if not any_less(0.0, scale) and not any_less(MAX_SCALE, quick):
        return best, simd.maximum(quick, 1.0), to_the_end, stop
    top, scale = accumulate(top, scale, best, quick)
    top = simd.maximum(best, top if maximise else top + simd.log(scale))
    return top, splat(1.0), to_the_end, stop
