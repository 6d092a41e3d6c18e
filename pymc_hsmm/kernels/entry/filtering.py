"""The forward filter: the state at each step, given only what came before.

A stay that began long ago is passed over while it is provably negligible, and is never
forgotten, so it comes back if later data favour it.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry import duration_probabilities as durations
from pymc_hsmm.kernels.entry.backward import log_add, relative_emission
from pymc_hsmm.kernels.entry.duration_probabilities import NEGLIGIBLE, PAD, Durations, accumulate
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import compiled, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, any_less, load, splat, store
from pymc_hsmm.kernels.tables import Tables, check_shapes

# Survival is updated by subtraction, which costs as many digits as it has fallen.
REFRESH_AFTER = 6.0


class Filtered(NamedTuple):
    """Logs of what is known of step t given the steps before it."""

    predicted: Any  # (state, time): the chance of the state, with any evidence in `log_jump`
    loglik: Any  # (time,): the density of its observations
    ended: Any  # (state, time): the chance that a stay has just ended


class _Past(NamedTuple):
    """Tiles of starts, counted from the start of the sequence. Leading axes: (state, tile)."""

    weight: Any  # (..., LANES): log chance of each start, and its emissions within the tile
    emitted: Any
    horizon: Any  # the largest weight in this or an earlier tile, seen from this tile's end
    survival: Any  # (..., LANES): log P(duration >= age) at step `valid_at`
    refreshed: Any  # (..., LANES): its value when last computed in full
    valid_at: Any


@inlined
def _log_total(top: Any, scale: Any) -> float:
    peak = simd.largest(top)
    return peak + np.log(simd.total(scale * simd.exp(top - peak)))


@inlined
def _survival(
    law: Durations, past: _Past, j: int, tile: int, column: int, d: int, t: int, pmf: Any
) -> Any:
    at = (j, tile, 0)
    survival = load(past.survival, at)
    stale = durations.survival_is_cheap(law) or past.valid_at[j, tile] != t
    if stale or any_less(survival + REFRESH_AFTER, load(past.refreshed, at)):
        survival = durations.survival_over_starts(law, j, column, d)
        store(past.refreshed, at, simd.minimum(simd.maximum(survival, -1e300), 0.0))
    following = survival + simd.log(1.0 - simd.exp(simd.minimum(pmf - survival, 0.0)))
    unborn = simd.lane_numbers() - d
    store(past.survival, at, simd.if_less(-1.0, unborn, 0.0, following))
    store(past.refreshed, at, simd.if_less(-1.0, unborn, 0.0, load(past.refreshed, at)))
    past.valid_at[j, tile] = t + 1
    return survival


@inner
def _look_back(law: Durations, past: _Past, j: int, begin: int, t: int) -> tuple[float, float]:
    """Return the log chances that a stay in j covers step t, and that it ends there."""
    covers = ends = splat(-np.inf)
    covers_scale = ends_scale = splat(0.0)
    newest = (t - begin) // LANES
    covers_floor = ends_floor = -np.inf
    between = 0.0
    for tile in range(newest, -1, -1):
        if tile < newest and not between + past.horizon[j, tile] > ends_floor:
            break
        if newest - tile >= law.ready[j]:
            durations.fill_blocks(law, j, newest - tile)
        column = PAD + begin + LANES * tile
        d = PAD + t - column + 1
        weight = load(past.weight, (j, tile, 0)) + between
        between += past.emitted[j, tile]
        if not any_less(ends_floor, weight):
            continue
        pmf = durations.pmf_over_starts(law, j, column, d)
        if any_less(ends_floor, weight + pmf):
            ends, ends_scale = accumulate(ends, ends_scale, weight + pmf, 1.0)
            ends_floor = simd.largest(ends) - NEGLIGIBLE
        if any_less(covers_floor, weight) and (
            tile == newest
            or any_less(covers_floor, weight + pmf)
            or any_less(covers_floor, weight + durations.survival_bound(law, j, column, d))
        ):
            survival = _survival(law, past, j, tile, column, d, t, pmf)
            covers, covers_scale = accumulate(covers, covers_scale, weight + survival, 1.0)
            covers_floor = simd.largest(covers) - NEGLIGIBLE
    return _log_total(covers, covers_scale), _log_total(ends, ends_scale)


@inner
def _observe(past: _Past, j: int, tile: int, emission: float) -> None:
    weight = load(past.weight, (j, tile, 0)) + emission
    store(past.weight, (j, tile, 0), weight)
    past.emitted[j, tile] += emission
    earlier = past.horizon[j, tile - 1] if tile > 0 else -np.inf
    past.horizon[j, tile] = max(simd.largest(weight), earlier + past.emitted[j, tile])


@compiled
def predict_states(tables: Tables) -> Filtered:
    """Run the filter.

    The last stay counts as censored, and `first` must be built that way. A table must reach as
    far as the longest sequence, and the data must be possible.
    """
    check_shapes(tables)
    n_states, n_steps = tables.emission.shape
    law = durations.prepare(tables)
    best, emission = relative_emission(tables.emission)
    predicted, loglik = np.empty((n_states, n_steps)), np.empty(n_steps)
    ended, ending = np.full((n_states, n_steps), -np.inf), np.empty(n_states)
    own_first = tables.first.size > 0
    begin = 0
    for length in tables.lengths:
        shape = (n_states, (length + LANES - 1) // LANES)
        past = _Past(
            np.full((*shape, LANES), -np.inf),
            np.zeros(shape),
            np.empty(shape),
            np.zeros((*shape, LANES)),
            np.zeros((*shape, LANES)),
            np.full(shape, -1),
        )
        first_weight = tables.log_init.copy()
        first_lasts = np.full((n_states, length + 1), -np.inf)
        for j in range(n_states if own_first else 0):
            for i in range(length - 1, -1, -1):
                first_lasts[j, i] = log_add(first_lasts[j, i + 1], tables.first[j, begin + i])
        for t in range(begin, begin + length):
            tile, lane = divmod(t - begin, LANES)
            row = t if tables.log_jump.shape[0] > 1 else 0
            step = -np.inf
            for k in range(n_states):
                entry = tables.log_init[k] if t == begin and not own_first else -np.inf
                for j in range(n_states if t > begin else 0):
                    entry = log_add(entry, ended[j, t] + tables.log_jump[row, j, k])
                past.weight[k, tile, lane] = entry
                covers, ends = _look_back(law, past, k, begin, t)
                if own_first:
                    covers = log_add(covers, first_weight[k] + first_lasts[k, t - begin])
                    ends = log_add(ends, first_weight[k] + tables.first[k, t])
                predicted[k, t], ending[k] = covers, ends
                step = log_add(step, covers + emission[k, PAD + t])
            loglik[t] = step + best[t]
            for j in range(n_states):
                surprise = emission[j, PAD + t] - step
                if t + 1 < begin + length:
                    ended[j, t + 1] = ending[j] + surprise
                first_weight[j] += surprise
                _observe(past, j, tile, surprise)
        begin += length
    return Filtered(predicted, loglik, ended)
