"""Posterior expectations of a path, which are also the gradient of the log-likelihood.

One forward pass pushes probability from each start to its possible ends, and from there to the
next starts. Every number lies in [0, 1], so nothing needs rescaling.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels import stay_families
from pymc_hsmm.kernels.entry import derivatives, ends
from pymc_hsmm.kernels.entry.backward import FINE, Messages, backward
from pymc_hsmm.kernels.entry.duration_probabilities import (
    PAD,
    is_polynomial,
    pmf_over_starts,
    shape_in,
)
from pymc_hsmm.kernels.entry.ends import Span
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import compiled, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, lane_numbers, load, splat, store
from pymc_hsmm.kernels.tables import Tables

UNLIKELY = 1e-14  # stays less probable than this are not followed
ROUNDING = 1e-12  # state probabilities are running sums, and noise below this


class Expectations(NamedTuple):
    """The log-likelihood of each sequence, and its derivative in each of `Tables`' arrays.

    `emission` is thereby the smoothed state probabilities, and `log_jump` the expected jumps.
    `last_stay` (state, time) is the probability that a sequence's last stay is a censored one
    in that state from that step.
    """

    loglik: Any
    status: Any
    emission: Any
    log_init: Any
    log_jump: Any
    log_mu: Any
    log_alpha: Any
    log_pmf: Any
    log_survival: Any
    first: Any
    last_stay: Any
    shift: Any


class _Flow(NamedTuple):
    buffer: Any
    ending: Any  # (state, column): probability that a stay ends here
    complete: Any  # probability that an uncensored stay starts here
    steps: Any  # the same, weighted by its duration
    base_derivative: Any  # (state, PAD + d)
    waiting: Any  # (state, lane): chances of the starts whose far ends are left to the tile
    together: Any  # (state,): whether they are
    inside: Any  # (state, last step, start): the chance of each end in the tile, given the start
    jumps: Any  # (from, to, lane): the chance of each jump, given that a stay has just ended


@inlined
def _follow_stay(
    tables: Tables,
    out: Messages,
    result: Expectations,
    flow: _Flow,
    span: Span,
    j: int,
    t: int,
    chance: float,
) -> None:
    """Spread the chance of a start over its ends, but for those left to `_follow_tile`."""
    law, far = out.law, not flow.together[j]
    log_floor = math.log(UNLIKELY / chance) if far else 0.0
    own, low, high = ends.end_probabilities(out, span, j, t, log_floor, far, flow.buffer)
    flow.waiting[j, PAD + t - own] = chance
    mass = steps = by_alpha = splat(0.0)
    for vector in range(-1, (high - low) // LANES):
        column = own if vector < 0 else low + LANES * vector
        d = column - PAD - t + 1
        share = chance * load(flow.buffer, (0, column))
        store(flow.ending, (j, column), load(flow.ending, (j, column)) + share)
        mass += share
        steps += share * (d + lane_numbers())
        by_alpha += share * load(flow.base_derivative, (j, PAD + d))
        derivatives.credit_ends(law, result, flow, j, t, column, chance)
    flow.complete[j, PAD + t], flow.steps[j, PAD + t] = simd.total(mass), simd.total(steps)
    derivatives.credit_shape(law, result, j, by_alpha)
    _follow_outlasting(tables, out, result, j, t, span.end - t, chance)


@inner
def _follow_outlasting(
    tables: Tables, out: Messages, result: Expectations, j: int, t: int, seen: int, chance: float
) -> None:
    outlast = chance * ends.outlast_probability(out, j, t)
    if outlast > UNLIKELY:
        result.last_stay[j, t] = result.emission[j, t] = outlast
        derivatives.credit_censored(tables, out.law, result, j, t, seen, outlast)


@inlined
def _prepare_tile(tables: Tables, out: Messages, flow: _Flow, j: int, step: int) -> None:
    """Take all of a tile's exponentials at once: none depends on the chances of its starts."""
    column, emitted = PAD + step, splat(0.0)
    start, before = load(out.start, (j, column)), load(out.after, (j, column - 1))
    for k in range(LANES):
        emitted += simd.if_less(k, lane_numbers(), 0.0, out.emission[j, column + k])
        term = pmf_over_starts(out.law, j, column, k + 1) + emitted + out.after[j, column + k]
        store(flow.inside, (j, k, 0), simd.exp(simd.minimum(term - start, 0.0)))
    for k in range(tables.log_init.size):
        for lane in range(LANES):
            row = step + lane if tables.log_jump.shape[0] > 1 else 0
            flow.jumps[j, k, lane] = tables.log_jump[row, j, k]
        log_share = load(flow.jumps, (j, k, 0)) + load(out.start, (k, column)) - before
        store(flow.jumps, (j, k, 0), simd.exp(simd.minimum(log_share, 0.0)))


@inner
def _follow_inside(
    tables: Tables, out: Messages, result: Expectations, flow: _Flow, step: int, end: int
) -> None:
    """Do what `_follow_stay` does, for a whole tile that is not its sequence's first."""
    n_states, column = tables.log_init.size, PAD + step
    for j in range(n_states):
        _prepare_tile(tables, out, flow, j, step)
    for lane in range(LANES):
        row = step + lane if tables.log_jump.shape[0] > 1 else 0
        for k in range(n_states):
            chance = 0.0
            for j in range(n_states):
                jump = flow.ending[j, column + lane - 1] * flow.jumps[j, k, lane] if j != k else 0.0
                result.log_jump[row, j, k] += jump
                chance += jump
            chance = chance if chance > UNLIKELY else 0.0
            waiting = load(flow.waiting, (k, 0))
            earlier = simd.total(waiting * load(flow.inside, (k, lane, 0)))
            flow.ending[k, column + lane] += earlier + chance * flow.inside[k, lane, lane]
            store(flow.waiting, (k, 0), simd.if_equal(lane_numbers(), lane, chance, waiting))
    for j in range(n_states):
        mass = steps = by_alpha = splat(0.0)
        for k in range(LANES):
            share = load(flow.inside, (j, k, 0))
            mass, steps = mass + share, steps + share * (k + 1)
            by_alpha += share * simd.reverse(load(flow.base_derivative, (j, PAD + k + 2 - LANES)))
        waiting = load(flow.waiting, (j, 0))
        store(flow.complete, (j, column), waiting * mass)
        store(flow.steps, (j, column), waiting * (steps - mass * lane_numbers()))
        result.log_alpha[j] += simd.total(waiting * by_alpha)
        if simd.any_less(-np.inf, load(out.outlast, (j, column))):
            for t in range(step, step + LANES):
                _follow_outlasting(tables, out, result, j, t, end - t, flow.waiting[j, t - step])


@inlined
def _is_polynomial(out: Messages, j: int, column: int, tile: int) -> bool:
    """Tell whether all the blocks that matter to a tile can go the polynomial way."""
    law, slope = out.law, load(out.law.slope, (j, column))
    lowest, highest = -simd.largest(0.0 - slope), simd.largest(slope)
    safe = True
    for m in range(out.blocks.used[j, tile, 0], out.blocks.used[j, tile, 1]):
        safe &= is_polynomial(law, j, m, lowest, highest)
    return safe


@inner
def _follow_tile(out: Messages, flow: _Flow, j: int, column: int, tile: int) -> float:
    """Spread a tile's starts over their far ends at once. Return the derivative in log alpha.

    The terms are those of the polynomials in `far_ends`.
    """
    law, blocks, chance = out.law, out.blocks, load(flow.waiting, (j, 0))
    slope, between = load(law.slope, (j, column)), blocks.skipped[j, tile]
    emitted = simd.reverse(simd.running_total(simd.reverse(load(out.emission, (j, column)))))
    lead = slope * (1.0 - lane_numbers()) - load(law.offset, (j, column))
    lead += emitted - load(out.start, (j, column))
    mass = steps = by_alpha = splat(0.0)
    for m in range(blocks.used[j, tile, 0], blocks.used[j, tile, 1]):
        weight, ending = blocks.weight[j, tile + m], flow.ending[j, column + LANES * m :]
        anchor = lead + slope * (LANES * m) - law.tilt[j, m] * lane_numbers()
        anchor += law.level[j, m] + (between + blocks.peak[j, tile + m])
        power = chance * simd.exp(simd.minimum(anchor, 300.0))
        growth = load(law.x, (j, column)) * law.growth[j, m]
        rise = simd.maximum(growth, 1.0)
        for _ in range(4):  # to the power of LANES, which bounds how far the terms can rise
            rise *= rise
        for k in range(LANES if simd.any_less(UNLIKELY / LANES, power * rise) else 0):
            d = LANES * m + k + 1
            share = simd.minimum(power * load(law.bend, (j, m, LANES - 1 - k)) * weight[k], chance)
            ending[k] += simd.total(share)
            mass += share
            steps += share * d
            by_alpha += share * simd.reverse(load(flow.base_derivative, (j, PAD + d - LANES + 1)))
            power *= growth
        between += blocks.emitted[j, tile + m]
    steps -= mass * lane_numbers()
    store(flow.complete, (j, column), load(flow.complete, (j, column)) + mass)
    store(flow.steps, (j, column), load(flow.steps, (j, column)) + steps)
    return simd.total(by_alpha)


@inner
def _follow_first_stay(
    first: Any, out: Messages, result: Expectations, flow: _Flow, span: Span, j: int, chance: float
) -> None:
    ends.first_end_probabilities(out, first, span, j, flow.buffer)
    for t in range(span.begin, span.end):
        result.first[j, t] = chance * flow.buffer[0, PAD + t]
        flow.ending[j, PAD + t] += result.first[j, t]
        result.emission[j, span.begin] += result.first[j, t]
    result.last_stay[j, span.begin] = result.first[j, span.end - 1]


@inlined
def _chance_of_start(
    tables: Tables, out: Messages, result: Expectations, flow: _Flow, k: int, t: int
) -> float:
    row = t if tables.log_jump.shape[0] > 1 else 0
    chance = 0.0
    for j in range(tables.log_init.size):
        ending = flow.ending[j, PAD + t - 1]
        if j != k and ending > 0.0:
            log_share = tables.log_jump[row, j, k] + out.start[k, PAD + t]
            log_share -= out.after[j, PAD + t - 1]
            if log_share > -40.0:
                jump = ending * math.exp(min(log_share, 0.0))
                result.log_jump[row, j, k] += jump
                chance += jump
    return chance


@inner
def _sweep(
    tables: Tables, out: Messages, result: Expectations, flow: _Flow, span: Span, evidence: float
) -> None:
    """Pass forwards over one sequence. `result.emission` first gathers what enters a state."""
    n_states = tables.log_init.size
    for n_later in range((span.end - span.begin - 1) // LANES, -1, -1):
        tile, step = span.last_tile - n_later, span.end - LANES * (n_later + 1)
        at_once = step > span.begin and not out.law.tabulated
        for j in range(n_states):
            flow.together[j] = _is_polynomial(out, j, PAD + step, tile)
            at_once &= flow.together[j]
            store(flow.waiting, (j, 0), splat(0.0))
        if at_once:
            _follow_inside(tables, out, result, flow, step, span.end)
        t, j = step + LANES if at_once else max(step, span.begin), 0
        while t < step + LANES:  # not two loops: LLVM's set-up for the inner one is costly
            if t == span.begin:
                chance = math.exp(tables.log_init[j] + out.start[j, PAD + t] - evidence)
                result.log_init[j] += chance
            else:
                chance = _chance_of_start(tables, out, result, flow, j, t)
            if chance > UNLIKELY and t == span.begin and tables.first.size > 0:
                _follow_first_stay(tables.first, out, result, flow, span, j, chance)
            elif chance > UNLIKELY:
                _follow_stay(tables, out, result, flow, span, j, t, chance)
            t, j = (t, j + 1) if j + 1 < n_states else (t + 1, 0)
        for j in range(n_states):
            if flow.together[j] and simd.any_less(0.0, load(flow.waiting, (j, 0))):
                result.log_alpha[j] += _follow_tile(out, flow, j, PAD + step, tile)
    for j in range(n_states):
        present = 0.0
        for t in range(span.begin, span.end):
            present += result.emission[j, t] + flow.complete[j, PAD + t]
            result.emission[j, t] = min(present, 1.0) if present > ROUNDING else 0.0
            present -= flow.ending[j, PAD + t]


@compiled
def smooth(tables: Tables) -> Expectations:
    """Run forward-backward. Where the data are impossible, every expectation is 0."""
    out = backward(tables, np.bool_(False))
    result = Expectations(
        out.loglik,
        out.status[0],
        np.zeros(tables.emission.shape),
        np.zeros(tables.log_init.shape),
        np.zeros(tables.log_jump.shape),
        np.zeros(tables.log_mu.shape),
        np.zeros(tables.log_alpha.shape),
        np.zeros(tables.log_pmf.shape),
        np.zeros(tables.log_survival.shape),
        np.zeros(tables.first.shape),
        np.zeros(tables.emission.shape),
        np.zeros(tables.shift.shape),
    )
    if out.status[0] != FINE or not out.evidence.min() > -np.inf:
        return result
    shape = out.start.shape
    flow = _Flow(
        np.empty((1, shape[1])),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(out.law.base.shape),
        np.empty((shape[0], LANES)),
        np.empty(shape[0], np.bool_),
        np.empty((shape[0], LANES, LANES)),
        np.empty((shape[0], shape[0], LANES)),
    )
    for j in range(shape[0]):
        for d in range(1, LANES * out.law.ready[j]):
            step = stay_families.step_by_alpha(d, shape_in(out.law, j))
            flow.base_derivative[j, PAD + d + 1] = flow.base_derivative[j, PAD + d] + step
    span = Span(0, 0, -1)
    for sequence in range(tables.lengths.size):
        span = ends.next_span(span, tables.lengths[sequence])
        _sweep(tables, out, result, flow, span, out.evidence[sequence])
    derivatives.credit_rates(tables, out.law, result, flow)
    return result
