"""Paths given the data: an exact draw, and the most probable one."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry import ends
from pymc_hsmm.kernels.entry.backward import FINE, Messages, backward
from pymc_hsmm.kernels.entry.duration_probabilities import PAD
from pymc_hsmm.kernels.entry.ends import Span
from pymc_hsmm.kernels.support.jit import compiled, inner
from pymc_hsmm.kernels.support.simd import LANES
from pymc_hsmm.kernels.tables import Tables


class PathDraw(NamedTuple):
    """A path (time,), and the log-likelihood of each sequence.

    The path means nothing unless `n_stays` is positive. `status` is that of the backward pass.
    """

    path: np.ndarray
    loglik: np.ndarray
    n_stays: int
    status: int


@inner
def choose(weights: Any, uniform: float) -> int:
    """Pick an index in proportion to its weight, or the heaviest if `uniform` is negative.

    An index of weight 0 is never picked, whatever the rounding; if all are 0 the result is -1.
    """
    total, heaviest = 0.0, -1
    for i in range(weights.size):
        if weights[i] > 0.0:
            total += weights[i]
            if heaviest < 0 or weights[i] > weights[heaviest]:
                heaviest = i
    left = uniform * total
    if uniform >= 0.0:
        for i in range(weights.size):
            if weights[i] > 0.0:
                left -= weights[i]
                if left < 0.0:
                    return i
    return heaviest


@inner
def choose_log(weights: Any, uniform: float) -> int:
    """Like `choose`, for log weights, which are overwritten."""
    top = -np.inf
    for weight in weights:
        top = max(top, weight)
    for i in range(weights.size):
        weights[i] = math.exp(weights[i] - top)
    return choose(weights, uniform)


@inner
def _last_step(
    out: Messages, first: Any, span: Span, j: int, t: int, uniform: float, buffer: Any
) -> int:
    if t == span.begin and first.size > 0:
        ends.first_end_probabilities(out, first, span, j, buffer)
        return t + choose(buffer[0, PAD + t : PAD + span.end], uniform)
    own, low, high = ends.end_probabilities(out, span, j, t, -60.0, True, buffer)
    if low == high:
        low = high = own + LANES
    for column in range(own + LANES, low):
        buffer[0, column] = 0.0
    buffer[0, high] = ends.outlast_probability(out, j, t)
    column = PAD + t + choose(buffer[0, PAD + t : high + 1], uniform)
    return span.end - 1 if column == high else column - PAD


@compiled
def draw_path(tables: Tables, maximise: bool, seed: int) -> PathDraw:
    """Draw all states and durations in one block, or with `maximise` find the best path.

    With `maximise`, `loglik` is the joint log density of each sequence and its path.
    """
    out = backward(tables, maximise)
    n_states, n_steps = tables.emission.shape
    path = np.zeros(n_steps, np.int16)
    if out.status[0] != FINE or not out.evidence.min() > -np.inf:
        return PathDraw(path, out.loglik, 0, out.status[0])
    np.random.seed(seed)  # Numba's own generator: NumPy's global one is not touched
    buffer, weights = np.empty((1, n_steps + 2 * PAD)), np.empty(n_states)
    n_stays, span = 0, Span(0, 0, -1)
    for length in tables.lengths:
        span = ends.next_span(span, length)
        t, j = span.begin, -1
        while t < span.end:
            row = t if tables.log_jump.shape[0] > 1 else 0
            for k in range(n_states):
                entry = tables.log_init[k] if j < 0 else tables.log_jump[row, j, k]
                weights[k] = entry + out.start[k, PAD + t]
            j = choose_log(weights, -1.0 if maximise else np.random.random())
            uniform = -1.0 if maximise else np.random.random()
            last = _last_step(out, tables.first, span, j, t, uniform, buffer) if j >= 0 else -1
            if last < t:  # magnitudes so large that rounding swallowed every choice
                return PathDraw(path, out.loglik, 0, FINE)
            path[t : last + 1] = j
            n_stays += 1
            t = last + 1
    return PathDraw(path, out.loglik, n_stays, FINE)
