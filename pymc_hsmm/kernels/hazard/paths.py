"""Paths: an exact draw given the data, the most probable one, and a draw from the prior."""

import math

import numpy as np

from pymc_hsmm.kernels.entry.backward import FINE
from pymc_hsmm.kernels.entry.paths import PathDraw, choose, choose_log
from pymc_hsmm.kernels.hazard import odds as law_odds
from pymc_hsmm.kernels.hazard.backward import backward, follow, odds_of, slot_of
from pymc_hsmm.kernels.support.jit import compiled
from pymc_hsmm.kernels.tables import Tables, values_are_valid


@compiled
def draw_path(tables: Tables, maximise: bool, seed: int) -> PathDraw:
    """Draw all states and durations in one block, or with `maximise` find the best path."""
    out = backward(tables, maximise)
    n_states, n_steps = tables.emission.shape
    path = np.zeros(n_steps, np.int16)
    if out.status[0] != FINE or not out.evidence.min() > -np.inf:
        return PathDraw(path, out.loglik, 0, out.status[0])
    np.random.seed(seed)
    ends, hazards, weights = np.empty(n_steps + 1), np.empty(n_steps + 1), np.empty(n_states)
    n_stays = t = 0
    for length in tables.lengths:
        begin, end, j = t, t + length, -1
        law_odds.open_sequence(out.odds, begin, end)
        while t < end:
            row = t if tables.log_jump.shape[0] > 1 else 0
            for k in range(n_states):
                entry = tables.log_init[k] if j < 0 else tables.log_jump[row, j, k]
                weights[k] = entry + out.start[k, t]
            j, d = choose_log(weights, -1.0 if maximise else np.random.random()), 0
            if j >= 0:
                slot = slot_of(out.odds, j, t, begin, end)
                oldest = follow(out, slot, j, t, end, 1e-14, ends, hazards)
                d = 1 + choose(ends[1 : oldest + 2], -1.0 if maximise else np.random.random())
            if d < 1:  # magnitudes so large that rounding swallowed every choice
                return PathDraw(path, out.loglik, 0, FINE)
            path[t : t + d] = j
            n_stays += 1
            t += d
    return PathDraw(path, out.loglik, n_stays, FINE)


@compiled
def walk(tables: Tables, seed: int) -> np.ndarray:
    """Draw a path from the prior. A table must reach as far as the longest sequence."""
    odds = odds_of(tables)
    if not values_are_valid(tables):
        raise ValueError("Cannot draw a path: a rate, a shift or a probability is NaN or negative.")
    np.random.seed(seed)
    path = np.zeros(tables.emission.shape[1], np.int16)
    begin = 0
    for length in tables.lengths:
        j = slot = start = 0
        for t in range(begin, begin + length):
            if t > begin:
                shift = tables.shift[j, t if tables.shift.shape[1] > 1 else 0]
                if np.random.random() >= math.exp(
                    law_odds.log_chances(odds, slot, t - start, shift)[0]
                ):
                    path[t] = j
                    continue
            row = t if tables.log_jump.shape[0] > 1 else 0
            weights = tables.log_init if t == begin else tables.log_jump[row, j]
            j = choose_log(weights.copy(), np.random.random())
            if j < 0:
                raise ValueError("Cannot draw a path: `P` or `init_probs` allows no state.")
            path[t], slot, start = j, slot_of(odds, j, t, begin, begin + length), t
        begin += length
    return path
