"""Posterior expectations of a path, and from them the gradient of the log-likelihood.

The derivative in the logit of one hazard h is the chance that the stay ends there, less h times
the chance that it gets that far. The stays from one tile of starts are followed side by side. Those
with a law of their own, or with shares too small for plain numbers, are followed one at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels import stay_families
from pymc_hsmm.kernels.entry import duration_probabilities as durations
from pymc_hsmm.kernels.entry.backward import FINE
from pymc_hsmm.kernels.entry.duration_probabilities import PAD
from pymc_hsmm.kernels.entry.smoothing import ROUNDING, UNLIKELY, Expectations
from pymc_hsmm.kernels.hazard import odds as law_odds
from pymc_hsmm.kernels.hazard.backward import SMALLEST, HazardMessages, backward, follow, slot_of
from pymc_hsmm.kernels.hazard.odds import Slopes
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import compiled, inlined, inner
from pymc_hsmm.kernels.support.simd import (
    LANES,
    any_less,
    lane_numbers,
    load,
    splat,
    store,
)
from pymc_hsmm.kernels.tables import Tables

_BLOCK = 128  # steps whose odds are computed at once
# Of each stay in a tile: the chance that it gets this far, that chance over its share, and the
# running sums of `law_odds.credit`.
_COVERS, _LEFT, _CARRIED, _BY_RATE, _BY_SHAPE, _BASE = range(6)


class _Flow(NamedTuple):
    ending: Any  # (state, time): the chance that a stay ends here
    ends: Any  # by age, for the stay in hand
    hazards: Any
    by_logit: Any
    tile: Any  # (state, _COVERS ... _BASE, lane)
    against: Any  # (state, step, lane)
    log_mu: Any  # in columns


@inlined
def _chance_of_start(
    log_jump: Any, out: HazardMessages, result: Expectations, flow: _Flow, k: int, t: int
) -> float:
    row, chance = t if log_jump.shape[0] > 1 else 0, 0.0
    for j in range(log_jump.shape[1]):
        log_share = log_jump[row, j, k] + out.start[k, t] - out.after[j, t - 1]
        if flow.ending[j, t - 1] > 0.0 and log_share > -40.0:
            jump = flow.ending[j, t - 1] * math.exp(min(log_share, 0.0))
            result.log_jump[row, j, k] += jump
            chance += jump
    return chance


@inner
def _follow_stay(
    out: HazardMessages,
    result: Expectations,
    slopes: Slopes,
    flow: _Flow,
    j: int,
    t: int,
    span: tuple[int, int],
    chance: float,
    gradient: bool,
) -> None:
    (begin, end), varying = span, result.shift.shape[1] > 1
    slot = slot_of(out.odds, j, t, begin, end)
    oldest = follow(out, slot, j, t, end, UNLIKELY / chance, flow.ends, flow.hazards)
    covers = result.last_stay[j, t] = chance * flow.ends[oldest + 1]
    for age in range(oldest, 0, -1):
        ends = chance * flow.ends[age]
        covers += ends
        flow.ending[j, t + age - 1] += ends
        flow.by_logit[age] = ends - flow.hazards[age] * covers
        result.shift[j, (t + age) * varying] += flow.by_logit[age]
    if gradient:
        law_odds.credit(out.odds, slopes, slot, oldest, flow.by_logit)


@inlined
def _advance(
    out: HazardMessages,
    result: Expectations,
    flow: _Flow,
    j: int,
    step: int,
    t: int,
    gradient: bool,
) -> None:
    """Take the stays from the tile at `step` past the end of step t."""
    tile = flow.tile[j]
    against, ratio = load(flow.against, (j, (t - step) % _BLOCK, 0)), out.ratio[j, t + 1]
    scale, covers, left = 1.0 / (against + ratio), load(tile, (_COVERS, 0)), load(tile, (_LEFT, 0))
    ends = left * (scale * (ratio * out.ending[j, t]))
    by_logit = ends - covers * (scale * ratio)
    store(tile, (_LEFT, 0), left * (against * scale * out.going_on[j, t]))
    store(tile, (_COVERS, 0), covers - ends)
    flow.ending[j, t] += simd.total(ends)
    result.shift[j, t + 1 if result.shift.shape[1] > 1 else 0] += simd.total(by_logit)
    if gradient:
        ages = simd.maximum((t - step + 1) - lane_numbers(), 0.0)
        by_alpha = stay_families.steps_by_alpha(ages, durations.shape_in(out.law, j))
        hazard = 1.0 / (1.0 + simd.minimum(against, 1e100))
        carried = load(tile, (_CARRIED, 0)) * (1.0 - hazard) - by_logit
        store(tile, (_CARRIED, 0), carried)
        store(tile, (_BY_RATE, 0), load(tile, (_BY_RATE, 0)) + carried)
        store(tile, (_BY_SHAPE, 0), load(tile, (_BY_SHAPE, 0)) + carried * by_alpha)
        store(tile, (_BASE, 0), load(tile, (_BASE, 0)) + by_alpha)


@inner
def _credit_tile(
    out: HazardMessages, slopes: Slopes, flow: _Flow, j: int, step: int, d: int
) -> None:
    """Do for a tile what `law_odds.credit` does last. The stay from `step` has reached age d."""
    law, tile, shape = out.law, flow.tile[j], durations.shape_in(out.law, j)
    durations.fill_blocks(law, j, d // LANES)
    terms = stay_families.rate_terms(load(flow.log_mu, (j, PAD + step)), shape)
    age = simd.maximum(d - lane_numbers(), 1.0)
    log_pmf = durations.pmf_over_starts(law, j, PAD + step, d)
    rest_mu, rest_alpha = stay_families.hazard_derivatives(
        terms, shape, age, log_pmf, load(tile, (_BASE, 0))
    )
    carried, total = load(tile, (_CARRIED, 0)), load(tile, (_BY_RATE, 0))
    by_shape = load(tile, (_BY_SHAPE, 0)) + total * terms.slope_by_alpha
    by_shape += simd.if_equal(carried, 0.0, 0.0, carried * rest_alpha)
    slopes.log_alpha[j] += simd.total(by_shape)
    by_rate = total * terms.slope_by_mu + simd.if_equal(carried, 0.0, 0.0, carried * rest_mu)
    store(tile, (_BY_RATE, 0), by_rate)
    n_rows = slopes.log_mu.shape[1]
    for lane in range(LANES):
        slopes.log_mu[j, min(step + lane, n_rows - 1)] += tile[_BY_RATE, lane]


@inlined
def _fill_odds(out: HazardMessages, flow: _Flow, j: int, step: int, t: int, end: int) -> None:
    n = max(min(_BLOCK, end - t), LANES)
    law_odds.fill_over_starts(out.odds, out.law, j, step, t - step + 1, n, flow.against[j])


@inner
def _follow_tile(
    out: HazardMessages,
    result: Expectations,
    slopes: Slopes,
    flow: _Flow,
    j: int,
    step: int,
    end: int,
    gradient: bool,
) -> None:
    """Follow a tile's stays beyond the tile, until next to nothing is left of them."""
    t = min(step + LANES, end - 1)
    while t < end - 1 and any_less(UNLIKELY, load(flow.tile, (j, _LEFT, 0))):
        if (t - step) % _BLOCK == 0:
            _fill_odds(out, flow, j, step, t, end)
        _advance(out, result, flow, j, step, t, gradient)
        t += 1
    for lane in range(min(LANES, end - step) if t == end - 1 else 0):
        result.last_stay[j, step + lane] += flow.tile[j, _LEFT, lane]
    if gradient:
        _credit_tile(out, slopes, flow, j, step, t - step + 1)


@inner
def _sweep(
    tables: Tables,
    out: HazardMessages,
    result: Expectations,
    slopes: Slopes,
    flow: _Flow,
    used: Any,
    span: tuple[int, int],
    evidence: float,
    gradient: bool,
) -> None:
    """Pass forwards over one sequence. `result.emission` first gathers what enters a state."""
    (begin, end), n_states = span, tables.log_init.size
    law_odds.open_sequence(out.odds, begin, end)
    for step in range(begin, end, LANES):
        for t in range(step, min(step + LANES, end)):
            for j in range(n_states):
                if t == begin:
                    chance = math.exp(tables.log_init[j] + out.start[j, t] - evidence)
                    result.log_init[j] += chance
                else:
                    chance = _chance_of_start(tables.log_jump, out, result, flow, j, t)
                used[j] &= t > step
                if not chance > UNLIKELY:
                    continue
                result.emission[j, t] = chance
                own_law = (
                    out.law.tabulated
                    or out.odds.endless[j]
                    or (t == begin and tables.first.size > 0)
                )
                if own_law or not (out.mild[j] and out.log_share[j, t] > math.log(SMALLEST)):
                    _follow_stay(out, result, slopes, flow, j, t, span, chance, gradient)
                    continue
                if not used[j]:
                    used[j] = True
                    _fill_odds(out, flow, j, step, step, end)
                    for i in range(_BASE + 1):
                        store(flow.tile, (j, i, 0), splat(0.0))
                flow.tile[j, _COVERS, t - step] = chance
                flow.tile[j, _LEFT, t - step] = chance * math.exp(-out.log_share[j, t])
            for j in range(n_states):
                if used[j] and t < end - 1:
                    _advance(out, result, flow, j, step, t, gradient)
        for j in range(n_states):
            if used[j]:
                _follow_tile(out, result, slopes, flow, j, step, end, gradient)
    for j in range(n_states):
        present = 0.0
        for t in range(begin, end):
            present += result.emission[j, t]
            result.emission[j, t] = min(present, 1.0) if present > ROUNDING else 0.0
            present -= flow.ending[j, t]


@compiled
def smooth(tables: Tables, gradient: bool) -> Expectations:
    """Run forward-backward. Without `gradient`, the derivatives in the law stay 0."""
    out = backward(tables, np.bool_(False))
    slopes, shape = law_odds.no_slopes(out.odds), tables.emission.shape
    result = Expectations(
        out.loglik,
        out.status[0],
        np.zeros(shape),
        np.zeros(tables.log_init.shape),
        np.zeros(tables.log_jump.shape),
        slopes.log_mu,
        slopes.log_alpha,
        slopes.log_pmf,
        slopes.log_survival,
        np.zeros(tables.first.shape),
        np.zeros(shape),
        np.zeros(tables.shift.shape),
    )
    if out.status[0] != FINE or not out.evidence.min() > -np.inf:
        return result
    n_states, size = shape[0], shape[1] + 1
    flow = _Flow(
        np.zeros(shape),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty((n_states, _BASE + 1, LANES)),
        np.empty((n_states, _BLOCK, LANES)),
        durations.padded(np.zeros((n_states, 1)) if out.law.tabulated else tables.log_mu, shape[1]),
    )
    used, begin = np.zeros(n_states, np.bool_), 0
    for sequence in range(tables.lengths.size):
        span = begin, begin + tables.lengths[sequence]
        _sweep(tables, out, result, slopes, flow, used, span, out.evidence[sequence], gradient)
        begin = span[1]
    by_first = law_odds.first_slopes(out.odds, slopes.first, tables.lengths)
    for j, t in np.ndindex(by_first.shape):
        result.first[j, t] = by_first[j, t]
    return result
