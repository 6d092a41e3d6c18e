"""The forward filter: the state at each step, given only what came before.

Stays go in tiles of LANES starts. The oldest tile falls asleep once it is negligible. A bound on
all sleepers, which supposes that none of them has ended, follows the data; when that matters
again they catch up, the youngest first.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry import duration_probabilities as durations
from pymc_hsmm.kernels.entry.backward import log_add, relative_emission
from pymc_hsmm.kernels.entry.duration_probabilities import NEGLIGIBLE, PAD, Durations
from pymc_hsmm.kernels.entry.filtering import Filtered
from pymc_hsmm.kernels.hazard import odds as law_odds
from pymc_hsmm.kernels.hazard.backward import odds_of
from pymc_hsmm.kernels.hazard.odds import EXTREME, SHIFT_LIMIT, Odds
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import compiled, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, any_less, if_less, lane_numbers, load, store
from pymc_hsmm.kernels.tables import Tables

_DEEPER = 4.0  # nats below negligible at which a tile sleeps, so that it does not wake at once


class _Past(NamedTuple):
    """Leading axes: state, and for the first four the tile."""

    weight: Any  # (..., lane): log chance of each stay at step `at`, before that step's data
    log_odds: Any  # (..., step, lane), for LANES steps at a time
    at: Any
    below: Any  # the bound on the older sleepers, when this tile joined them
    awake: Any  # the oldest tile that is
    asleep: Any  # the bound
    surprise: Any  # (state, time): the emission, less the log density of its step
    shift: Any


@inlined
def _log_total(terms: Any) -> float:
    peak = simd.largest(terms)
    return peak + np.log(simd.total(simd.exp(terms - peak))) if peak > -np.inf else peak


@inner
def _refill(odds: Odds, law: Durations, j: int, step: int, d: int, out: Any) -> None:
    law_odds.fill_over_starts(odds, law, j, step, d, np.int64(LANES), out)
    for i in range(LANES):
        value = if_less(d + i - lane_numbers(), 1.0, 1.0, load(out, (i, 0)))
        log_odds = simd.log(value)
        if any_less(EXTREME, value) or any_less(value, 1 / EXTREME):
            exact = law_odds.log_over_starts(law, j, step, d + i)
            log_odds = if_less(d + i - lane_numbers(), 1.0, 0.0, exact)
        store(out, (i, 0), log_odds)


@inner
def _advance(
    odds: Odds, law: Durations, past: _Past, j: int, tile: int, begin: int, t: int
) -> tuple[float, float]:
    """Bring a tile to step t. Return the log chances that it covers t, and that it ended before."""
    step, weight = begin + LANES * tile, load(past.weight, (j, tile, 0))
    ends = weight
    for u in range(past.at[j, tile] + 1, t + 1):
        i = (u - step - 1) % LANES
        if i == 0:
            _refill(odds, law, j, step, u - step, past.log_odds[j, tile])
        shift = min(
            max(past.shift[j, u if past.shift.shape[1] > 1 else 0], -SHIFT_LIMIT), SHIFT_LIMIT
        )
        logit = shift - load(past.log_odds, (j, tile, i, 0))
        leave, stay = simd.minimum(logit, 0.0), simd.minimum(0.0 - logit, 0.0)
        weight = weight + past.surprise[j, u - 1] - simd.log(1.0 + simd.exp(leave + stay))
        ends, weight = weight + leave, weight + stay
    store(past.weight, (j, tile, 0), weight)
    past.at[j, tile] = t
    return _log_total(weight), _log_total(ends)


@inner
def _look_back(
    odds: Odds, law: Durations, past: _Past, j: int, begin: int, t: int
) -> tuple[float, float]:
    """Return the log chances that a stay in j goes on into step t, and that one ends before it."""
    newest = tile = (t - 1 - begin) // LANES
    covers = ends = oldest = -np.inf
    past.asleep[j] += past.surprise[j, t - 1]
    while tile >= past.awake[j] or past.asleep[j] > min(covers, ends) - NEGLIGIBLE:
        if tile < past.awake[j]:
            past.awake[j], past.asleep[j] = tile, past.below[j, tile]
            for u in range(past.at[j, tile], t):
                past.asleep[j] += past.surprise[j, u]
        oldest, own_ends = _advance(odds, law, past, j, tile, begin, t)
        covers, ends = log_add(covers, oldest), log_add(ends, own_ends)
        tile -= 1
    tile = past.awake[j]
    if tile < newest and not oldest > min(covers, ends) - NEGLIGIBLE - _DEEPER:
        past.below[j, tile], past.awake[j] = past.asleep[j], tile + 1
        past.asleep[j] = log_add(past.asleep[j], oldest)
    return covers, ends


@compiled
def predict_states(tables: Tables) -> Filtered:
    """Run the filter.

    A table must reach as far as the longest sequence, and the data must be possible.
    """
    odds, law = odds_of(tables), durations.prepare(tables)
    n_states, n_steps = tables.emission.shape
    best, emission = relative_emission(tables.emission)
    predicted, loglik = np.empty((n_states, n_steps)), np.empty(n_steps)
    surprise, ended = np.empty(predicted.shape), np.empty(predicted.shape)
    own_first = odds.first.size > 0
    begin = 0
    for length in tables.lengths:
        shape = (n_states, (length + LANES - 1) // LANES)
        past = _Past(
            np.full((*shape, LANES), -np.inf),
            np.empty((*shape, LANES, LANES)),
            np.empty(shape, np.int64),
            np.empty(shape),
            np.zeros(n_states, np.int64),
            np.full(n_states, -np.inf),
            surprise,
            tables.shift,
        )
        # By slot: the stays of a state without memory, all as one, and the left-censored stays.
        single = np.full(2 * n_states, -np.inf)
        for j in range(n_states if own_first else 0):
            single[law_odds.open_first(odds, j, begin, length)] = tables.log_init[j]
        for t in range(begin, begin + length):
            for j in range(n_states):
                covers = ends = -np.inf
                if t > begin and not law_odds.is_memoryless(odds, j):
                    covers, ends = _look_back(odds, law, past, j, begin, t)
                for slot in (j, n_states + j):
                    if t > begin and single[slot] > -np.inf:
                        shift = tables.shift[j, t if tables.shift.shape[1] > 1 else 0]
                        leave, stay = law_odds.log_chances(odds, slot, t - begin, shift)
                        ends = log_add(ends, single[slot] + surprise[j, t - 1] + leave)
                        single[slot] += surprise[j, t - 1] + stay
                    covers = log_add(covers, single[slot])
                predicted[j, t], ended[j, t] = covers, ends
            tile, lane = divmod(t - begin, LANES)
            row, step = t if tables.log_jump.shape[0] > 1 else 0, -np.inf
            for k in range(n_states):
                entry = tables.log_init[k] if t == begin and not own_first else -np.inf
                for j in range(n_states):
                    entry = log_add(entry, ended[j, t] + tables.log_jump[row, j, k])
                past.weight[k, tile, lane], past.at[k, tile] = entry, t
                if law_odds.is_memoryless(odds, k):
                    single[k] = log_add(single[k], entry)
                predicted[k, t] = log_add(predicted[k, t], entry)
                step = log_add(step, predicted[k, t] + emission[k, PAD + t])
            loglik[t] = step + best[t]
            for j in range(n_states):
                surprise[j, t] = emission[j, PAD + t] - step
        begin += length
    return Filtered(predicted, loglik, ended)
