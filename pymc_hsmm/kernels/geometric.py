"""Geometric stays make a plain hidden Markov model, whose recursion needs no sum over ends.

It runs on plain probabilities, rescaled at each step. That is exact while no state's predicted
probability comes near underflow. Otherwise these kernels decline, and the general ones take over.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry.backward import FINE, relative_emission
from pymc_hsmm.kernels.entry.duration_probabilities import PAD
from pymc_hsmm.kernels.entry.paths import PathDraw, choose
from pymc_hsmm.kernels.entry.smoothing import Expectations
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import compiled, helper, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, load, store
from pymc_hsmm.kernels.tables import NEGATIVE_BINOMIAL, Tables, check_shapes, values_are_valid

DECLINED = -1  # a status
SMALLEST = 1e-100  # predicted probability, beside which all that underflows is negligible
LARGEST_LOG = 200.0  # of the odds of leaving, and of the weight of a jump


class _Filter(NamedTuple):
    """Arrays are (state, time), `seen` in columns. `leave` is the chance of a jump into a step."""

    loglik: Any
    seen: Any
    leave: Any
    stay: Any
    jump: Any
    filtered: Any
    scale: Any  # (time,)
    last: Any  # (sequence, state): the weight of ending the sequence there


def may_apply(tables: Tables) -> bool:
    """Tell, cheaply, whether the stays are geometric, the first ones too."""
    if tables.log_pmf.size or tables.first.size or tables.family != NEGATIVE_BINOMIAL:
        return False
    return not any(tables.log_alpha.tolist())


@inlined
def _row(array: Any, axis: int, t: int) -> int:
    return t if array.shape[axis] > 1 else 0


@inner
def _chances(tables: Tables, out: _Filter, begin: int, end: int) -> bool:
    """Fill in the chances of leaving. A rate that changes would make them depend on the start."""
    for j in range(tables.log_init.size):
        log_mu, logit, leave, stay = (
            tables.log_mu[j, _row(tables.log_mu, 1, begin)],
            np.nan,
            0.0,
            0.0,
        )
        for t in range(begin, end):
            shift = tables.shift[j, _row(tables.shift, 1, t)] if tables.shift.size else 0.0
            if tables.log_mu[j, _row(tables.log_mu, 1, t)] != log_mu:
                return False
            if shift - log_mu != logit:
                logit = shift - log_mu
                if not abs(logit) < LARGEST_LOG:
                    return False
                odds = math.exp(logit)
                leave, stay = odds / (1.0 + odds), 1.0 / (1.0 + odds)
            out.leave[j, t], out.stay[j, t] = leave, stay
    return True


@inner
def _filter_sequence(tables: Tables, out: _Filter, sequence: int, begin: int, end: int) -> bool:
    n_states, top = tables.log_init.size, -np.inf
    for k in range(n_states):
        top = max(top, tables.log_init[k] + tables.emission[k, begin])
    log_scale, product = top, 1.0
    for t in range(begin, end):
        total, row = 0.0, _row(out.jump, 0, t)
        for k in range(n_states):
            if t == begin:
                chance = math.exp(tables.log_init[k] + tables.emission[k, t] - top)
            else:
                chance = out.filtered[k, t - 1] * out.stay[k, t]
                for j in range(n_states):
                    chance += out.filtered[j, t - 1] * out.leave[j, t] * out.jump[row, j, k]
                if not chance > SMALLEST:
                    return False
                chance *= out.seen[k, PAD + t]
            out.filtered[k, t] = chance
            total += chance
        if not total > SMALLEST:
            return False
        out.scale[t] = 1.0 / total
        for k in range(n_states):
            out.filtered[k, t] *= out.scale[t]
        product *= total
        if not 1e-100 < product < 1e100:
            log_scale, product = log_scale + math.log(product), 1.0
    censored, total = tables.right_censored[()] != 0 or tables.shift.size > 0, 0.0
    for k in range(n_states):
        out.last[sequence, k] = 1.0 if censored else out.leave[k, end - 1]
        total += out.filtered[k, end - 1] * out.last[sequence, k]
    for k in range(n_states):
        out.last[sequence, k] /= total
    out.loglik[sequence] = log_scale + math.log(product * total)
    return True


@helper
def _filter(tables: Tables) -> tuple[_Filter, bool]:
    """Run the forward recursion, and tell whether its result is exact."""
    check_shapes(tables)
    shape = n_states, n_steps = tables.emission.shape
    best, seen = relative_emission(tables.emission)
    out = _Filter(
        np.zeros(tables.lengths.size),
        seen,
        np.empty(shape),
        np.empty(shape),
        np.empty(tables.log_jump.shape),
        np.empty(shape),
        np.empty(n_steps),
        np.empty((tables.lengths.size, n_states)),
    )
    fine = values_are_valid(tables)
    for row in range(out.jump.shape[0]):
        for j in range(n_states):
            for k in range(n_states):
                log_jump = tables.log_jump[row, j, k]
                fine &= log_jump < LARGEST_LOG and (j != k or log_jump == -np.inf)
                out.jump[row, j, k] = math.exp(log_jump)
    for j in range(n_states):
        for column in range(PAD, PAD + n_steps, LANES):
            store(seen, (j, column), simd.exp(load(seen, (j, column))))
    begin = 0
    for sequence in range(tables.lengths.size):
        end = begin + tables.lengths[sequence]
        fine = fine and _chances(tables, out, begin, end)
        fine = fine and _filter_sequence(tables, out, sequence, begin, end)
        for t in range(begin + 1, end):
            out.loglik[sequence] += best[t]
        begin = end
    return out, fine


@compiled
def draw_path(tables: Tables, seed: int) -> PathDraw:
    """Filter forwards, and sample backwards."""
    out, fine = _filter(tables)
    n_states, end = tables.emission.shape
    path, weights, n_stays = np.zeros(end, np.int16), np.empty(n_states), 0
    if not fine:
        return PathDraw(path, out.loglik, 0, DECLINED)
    np.random.seed(seed)
    for sequence in range(tables.lengths.size - 1, -1, -1):
        begin, k = end - tables.lengths[sequence], -1
        for t in range(end - 1, begin - 1, -1):
            for j in range(n_states):
                if k < 0:
                    onward = out.last[sequence, j]
                elif j == k:
                    onward = out.stay[j, t + 1]
                else:
                    onward = out.leave[j, t + 1] * out.jump[_row(out.jump, 0, t + 1), j, k]
                weights[j] = out.filtered[j, t] * onward
            path[t] = choose(weights, np.random.random())
            n_stays, k = n_stays + (path[t] != k), int(path[t])
        end = begin
    return PathDraw(path, out.loglik, n_stays, FINE)


@inner
def _smooth_sequence(
    tables: Tables, out: _Filter, result: Expectations, work: Any, sequence: int, end: int
) -> None:
    """`work` holds the backward message, the next one, and its part with no more jumps."""
    n_states, begin = tables.log_init.size, end - tables.lengths[sequence]
    censored = tables.right_censored[()] != 0 or tables.shift.size > 0
    for k in range(n_states):
        work[0, k] = out.last[sequence, k]
        work[2, k] = work[0, k] if censored else 0.0
        if not censored:
            ended = out.filtered[k, end - 1] * work[0, k] * out.stay[k, end - 1]
            result.log_mu[k, _row(result.log_mu, 1, begin)] -= ended
    for t in range(end - 1, begin, -1):
        row = _row(out.jump, 0, t)
        for k in range(n_states):
            result.emission[k, t] = min(out.filtered[k, t] * work[0, k], 1.0)
            work[1, k] = work[0, k] * out.seen[k, PAD + t] * out.scale[t]
            work[2, k] *= out.seen[k, PAD + t] * out.scale[t]
        for j in range(n_states):
            before, stays, leaves = out.filtered[j, t - 1], out.stay[j, t] * work[1, j], 0.0
            for k in range(n_states):
                weight = out.leave[j, t] * out.jump[row, j, k]
                leaves += weight * work[1, k]
                result.log_jump[row, j, k] += before * weight * work[1, k]
                result.last_stay[k, t] += before * weight * work[2, k]
            work[0, j] = stays + leaves
            by_logit = before * (leaves * out.stay[j, t] - stays * out.leave[j, t])
            result.log_mu[j, _row(result.log_mu, 1, begin)] -= by_logit
            if tables.shift.size:
                result.shift[j, _row(result.shift, 1, t)] += by_logit
        for j in range(n_states):
            unbroken = work[2, j] * out.stay[j, t]
            work[2, j] = unbroken if unbroken > 1e-200 else 0.0  # subnormal numbers are slow
    for k in range(n_states):
        result.emission[k, begin] = min(out.filtered[k, begin] * work[0, k], 1.0)
        result.log_init[k] += result.emission[k, begin]
        result.last_stay[k, begin] = out.filtered[k, begin] * work[2, k]


@compiled
def smooth(tables: Tables) -> Expectations:
    """Run forward-backward. A sequence's derivative in `log_mu` is credited to its first row.

    That in `log_alpha` is left out.
    """
    out, fine = _filter(tables)
    result = Expectations(
        out.loglik,
        FINE if fine else DECLINED,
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
    work, end = np.empty((3, tables.log_init.size)), tables.emission.shape[1]
    for sequence in range(tables.lengths.size - 1 if fine else -1, -1, -1):
        _smooth_sequence(tables, out, result, work, sequence, end)
        end -= tables.lengths[sequence]
    return result
