"""Duration probabilities, a vector at a time, whichever way the law is given.

This file, `derivatives` and `hazard.odds` are the kernels' interface to a law: no other asks which
form it has.

Time is counted in columns: step t is column t + PAD, so a vector may hang over either end of
the series. A *tile* is LANES consecutive starts. Its *block* m is the LANES last steps that lie
m tiles later, so lane l of the tile and place k of the block make a stay of
LANES * m + k - l + 1 steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels import stay_families
from pymc_hsmm.kernels.stay_families import Shape
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import helper, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, if_less, lane_numbers, load, store
from pymc_hsmm.kernels.tables import Tables

PAD = LANES

# Terms this many nats below the largest are dropped: a relative error of 1e-13 each.
NEGLIGIBLE = 30.0

# A block goes the polynomial way while neighbouring terms differ by less than this many nats.
SAFE_SLOPE = 12.0

# And while its bends span less than this many nats, as those of very regular stays do not.
SAFE_DEPTH = 40.0


class Durations(NamedTuple):
    """log h(d) = slope[j, t] * d + base[j, PAD + d] - offset[j, t], or else a table.

    What depends on d is filled a block at a time, as far as the data make it matter. Over block
    m, base(d) = level + tilt * (d - LANES * m - 1) + log(bend), with every bend at most 1.
    """

    tabulated: bool
    varying_table: bool
    log_pmf: Any
    log_survival: Any
    family: int
    shapes: Any  # (state,): the `value` of each `Shape`
    slope: Any
    x: Any  # exp(slope)
    offset: Any
    base: Any
    ready: Any  # (state,): how many blocks are filled
    level: Any
    tilt: Any
    growth: Any  # exp(tilt)
    bend: Any  # (state, block, 2 * LANES), from the longest stay to the shortest
    depth: Any  # minus the log of a block's smallest bend
    steepest: Any  # the largest step of base from a block's shortest stay onwards
    gathered: Any


@inlined
def shape_in(law: Durations, j: int) -> Shape:
    return Shape(law.family, law.shapes[j])


@inlined
def differ(left: Any, right: Any) -> bool:
    """Tell whether two vectors of rates differ, so that their terms must be worked out again."""
    return simd.any_less(left, right) or simd.any_less(right, left)


@helper
def padded(values: np.ndarray, n_steps: int) -> np.ndarray:
    """Lay (state, 1 or time) values out in columns."""
    result = np.empty((values.shape[0], n_steps + 2 * PAD))
    for j in range(values.shape[0]):
        row, source = result[j, PAD:], values[j]
        result[j, :PAD] = source[0]
        if source.size == 1:
            row[:] = source[0]
        else:
            row[n_steps:] = source[-1]
            for t in range(n_steps):
                row[t] = source[t]
    return result


@helper
def prepare(tables: Tables) -> Durations:
    """Hoist everything that depends on the start alone out of the sums over durations."""
    n_states, n_steps = tables.emission.shape
    tabulated = tables.log_pmf.shape[2] > 0
    family, shapes = tables.family[()], np.zeros(n_states)
    slope = padded(np.zeros((n_states, 1)) if tabulated else tables.log_mu, n_steps)
    x, offset = np.ones(slope.shape), np.zeros(slope.shape)
    if not tabulated:
        for j in range(n_states):
            shape = stay_families.shape_of(family, tables.log_alpha[j])
            shapes[j], log_mu = shape.value, load(slope, (j, 0))
            terms = stay_families.rate_terms(log_mu, shape)
            for i in range(0, n_steps + PAD + 1, LANES):
                if differ(log_mu, load(slope, (j, i))):
                    log_mu = load(slope, (j, i))
                    terms = stay_families.rate_terms(log_mu, shape)
                store(x, (j, i), terms.x)
                store(slope, (j, i), terms.slope)
                store(offset, (j, i), terms.offset)
    n_blocks = tables.lengths.max() // LANES + 3
    base = np.empty((n_states, PAD + LANES * n_blocks + 1))
    base[:, : PAD + 1] = -np.inf
    return Durations(
        tabulated,
        tabulated and tables.log_pmf.shape[0] > 1,
        tables.log_pmf,
        tables.log_survival,
        family,
        shapes,
        slope,
        x,
        offset,
        base,
        np.zeros(n_states, np.int64),
        np.empty((n_states, n_blocks)),
        np.empty((n_states, n_blocks)),
        np.empty((n_states, n_blocks)),
        np.empty((n_states, n_blocks, 2 * LANES)),
        np.zeros((n_states, n_blocks)),
        np.empty((n_states, n_blocks)),
        np.empty((1, LANES)),
    )


@inner
def fill_blocks(law: Durations, j: int, upto: int) -> None:
    """Make blocks 0 to `upto` of state j ready."""
    shape = shape_in(law, j)
    for m in range(law.ready[j], upto + 1):
        for d in range(LANES * m + 1, LANES * m + LANES + 1):
            if not law.tabulated:
                law.base[j, PAD + d] = stay_families.base(d, shape)
            elif d <= law.log_pmf.shape[2]:
                law.base[j, PAD + d] = law.log_pmf[0, j, d - 1]
            else:
                law.base[j, PAD + d] = -np.inf
        law.ready[j] = m + 1
        if m == 0 or law.tabulated:
            continue
        middle, half = PAD + LANES * m + 1, LANES - 1
        tilt = (law.base[j, middle + half] - law.base[j, middle - half]) / (2 * half)
        level, lowest = -np.inf, np.inf
        for step in range(-half, half + 1):
            law.bend[j, m, half - step] = law.base[j, middle + step] - tilt * step
            level = max(level, law.bend[j, m, half - step])
            lowest = min(lowest, law.bend[j, m, half - step])
        law.bend[j, m, 2 * half + 1], law.depth[j, m] = level, level - lowest
        for i in (0, LANES):
            store(law.bend, (j, m, i), simd.exp(load(law.bend, (j, m, i)) - level))
        law.level[j, m], law.tilt[j, m], law.growth[j, m] = level, tilt, math.exp(tilt)
        shortest = LANES * m + 1 - half
        law.steepest[j, m] = stay_families.steepest_step(shortest, shape)


@inner
def _gather(
    law: Durations, table: Any, j: int, column: int, d: int, over_starts: bool, beyond: float
) -> Any:
    rows, _, reach = table.shape
    for lane in range(LANES):
        row = min(max(column - PAD + (lane if over_starts else 0), 0), rows - 1)
        length = d - lane if over_starts else d + lane
        if length < 1:
            law.gathered[0, lane] = -np.inf
        elif length > reach:
            law.gathered[0, lane] = table[row, j, reach - 1] + beyond
        else:
            law.gathered[0, lane] = table[row, j, length - 1]
    return load(law.gathered, (0, 0))


@inlined
def base_over_starts(law: Durations, j: int, d: int) -> Any:
    """Return base(d - lane)."""
    return simd.reverse(load(law.base, (j, PAD + d - LANES + 1)))


@inlined
def pmf_over_starts(law: Durations, j: int, column: int, d: int) -> Any:
    """Return log h(d - lane) for a stay that starts at `column` + lane."""
    if law.varying_table:
        return _gather(law, law.log_pmf, j, column, d, True, -np.inf)
    linear = load(law.slope, (j, column)) * (d - lane_numbers()) - load(law.offset, (j, column))
    return linear + base_over_starts(law, j, d)


@inlined
def pmf_over_ends(law: Durations, j: int, column: int, d: int) -> Any:
    """Return log h(d + lane) for a stay that starts at `column`."""
    if law.varying_table:
        return _gather(law, law.log_pmf, j, column, d, False, -np.inf)
    linear = law.slope[j, column] * (d + lane_numbers()) - law.offset[j, column]
    return linear + load(law.base, (j, PAD + d))


@inner
def survival_over_starts(law: Durations, j: int, column: int, d: int) -> Any:
    """Return log P(duration >= d - lane); past a table's reach, an upper bound on it."""
    if law.tabulated:
        return _gather(law, law.log_survival, j, column, d, True, 0.0)
    seen = d - lane_numbers()
    x = load(law.x, (j, column))
    log_pmf = pmf_over_starts(law, j, column, d)
    slope, offset = load(law.slope, (j, column)), load(law.offset, (j, column))
    value = stay_families.log_survival(
        x, slope, offset, shape_in(law, j), simd.maximum(seen, 1.0), log_pmf
    )
    return if_less(seen, 1.0, -np.inf, simd.minimum(value, 0.0))


@inlined
def survival_bound(law: Durations, j: int, column: int, d: int) -> Any:
    """Bound `survival_over_starts` from above, cheaply, for d > LANES."""
    if law.tabulated:
        return survival_over_starts(law, j, column, d)
    # Past the mode the pmf falls at least geometrically, and 1 / (1 - exp(-z)) <= 1 + 1 / z.
    fall = 0.0 - load(law.slope, (j, column)) - law.steepest[j, (d - 1) // LANES]
    slowest = -simd.largest(if_less(1e-12, fall, 0.0 - fall, -1.0))
    bound = pmf_over_starts(law, j, column, d) + math.log(1.0 + 1.0 / slowest)
    return if_less(1e-12, fall, simd.minimum(bound, 0.0), 0.0)


@inlined
def reaches(law: Durations, d: int) -> bool:
    """Tell whether the law is known for stays of d steps."""
    return not law.tabulated or d <= law.log_pmf.shape[2]


@inlined
def has_one_mode(law: Durations) -> bool:
    """Tell whether the pmf is sure to rise and then fall."""
    return not law.tabulated


@inlined
def survival_is_cheap(law: Durations) -> bool:
    """Tell whether `survival_over_starts` costs no more than a look-up."""
    return law.tabulated


@inlined
def is_polynomial(law: Durations, j: int, m: int, lowest: float, highest: float) -> bool:
    """Tell whether block m is a safe polynomial in exp(slope), for slopes in this range."""
    tilt = law.tilt[j, m]
    steep = max(highest + tilt, -lowest - tilt) > SAFE_SLOPE
    return not (law.tabulated or steep or law.depth[j, m] > SAFE_DEPTH)


@inlined
def block_bound(
    law: Durations, j: int, column: int, m: int, slope: Any, lead: Any, peak: float
) -> tuple[Any, Any]:
    """Return the log scale of block m's polynomial, and a bound on each of its terms.

    `slope` is that of the tile's starts, `lead` the part of log h that is free of m, and `peak`
    the largest log weight of an end in the block.
    """
    if law.tabulated:
        bound = survival_over_starts(law, j, column, LANES * m + 1) + peak
        return bound, bound
    tilt = law.tilt[j, m]
    anchor = lead + slope * (LANES * m) - tilt * lane_numbers() + (law.level[j, m] + peak)
    return anchor, anchor + simd.maximum(slope + tilt, 0.0) * (LANES - 1)


@inner
def draw_duration(tables: Tables, j: int, t: int, room: int, uniform: float) -> int:
    """Invert the distribution function as far as `room`; 0 if a table ends too early."""
    if tables.log_pmf.shape[2] > 0:
        log_pmf = tables.log_pmf[t if tables.log_pmf.shape[0] > 1 else 0, j]
        for d in range(1, room):
            if d > log_pmf.size:
                return 0
            uniform -= math.exp(log_pmf[d - 1])
            if uniform < 0.0:
                return d
        return room
    shape = stay_families.shape_of(tables.family[()], tables.log_alpha[j])
    log_mu = tables.log_mu[j, t if tables.log_mu.shape[1] > 1 else 0]
    terms = stay_families.scalar_rate_terms(log_mu, shape)
    for d in range(1, room):
        uniform -= math.exp(d * terms.slope + stay_families.base(d, shape) - terms.offset)
        if uniform < 0.0:
            return d
    return room


@inlined
def accumulate(top: Any, scale: Any, new_top: Any, new_scale: Any) -> tuple[Any, Any]:
    """Add two numbers held as scale * exp(top), without taking a logarithm."""
    larger = simd.maximum(top, new_top)
    factor = simd.exp(simd.minimum(top, new_top) - larger)
    big, small = if_less(top, new_top, new_scale, scale), if_less(top, new_top, scale, new_scale)
    return larger, big + small * factor
