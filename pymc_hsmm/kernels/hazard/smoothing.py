"""Posterior expectations of a path, and from them the gradient of the log-likelihood.

The derivative in the logit of one hazard h is the chance that the stay ends there, less h times
the chance that it gets that far.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.entry.backward import FINE
from pymc_hsmm.kernels.entry.smoothing import UNLIKELY, Expectations
from pymc_hsmm.kernels.hazard import odds as law_odds
from pymc_hsmm.kernels.hazard.backward import HazardMessages, backward, follow, slot_of
from pymc_hsmm.kernels.hazard.odds import Slopes
from pymc_hsmm.kernels.support.jit import compiled, inlined, inner
from pymc_hsmm.kernels.tables import Tables


class _Flow(NamedTuple):
    ending: Any  # (state, time): the chance that a stay ends here
    ends: Any  # by age, for the stay in hand
    hazards: Any
    by_logit: Any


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
def _sweep(
    tables: Tables,
    out: HazardMessages,
    result: Expectations,
    slopes: Slopes,
    flow: _Flow,
    begin: int,
    sequence: int,
    gradient: bool,
) -> None:
    end, varying = begin + tables.lengths[sequence], result.shift.shape[1] > 1
    for t in range(begin, end):
        for j in range(tables.log_init.size):
            if t == begin:
                chance = math.exp(tables.log_init[j] + out.start[j, t] - out.evidence[sequence])
                result.log_init[j] += chance
            else:
                chance = _chance_of_start(tables.log_jump, out, result, flow, j, t)
            if not chance > UNLIKELY:
                continue
            slot = slot_of(out.odds, j, t, begin, end)
            oldest = follow(out, slot, j, t, end, UNLIKELY / chance, flow.ends, flow.hazards)
            covers = result.last_stay[j, t] = chance * flow.ends[oldest + 1]
            result.emission[j, end - 1] += covers
            for age in range(oldest, 0, -1):
                ends = chance * flow.ends[age]
                covers += ends
                flow.ending[j, t + age - 1] += ends
                result.emission[j, t + age - 1] += covers
                flow.by_logit[age] = ends - flow.hazards[age] * covers
                result.shift[j, (t + age) * varying] += flow.by_logit[age]
            if gradient:
                law_odds.credit(out.odds, slopes, slot, oldest, flow.by_logit)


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
    size = shape[1] + 1
    flow, begin = _Flow(np.zeros(shape), np.empty(size), np.empty(size), np.empty(size)), 0
    for sequence in range(tables.lengths.size):
        _sweep(tables, out, result, slopes, flow, begin, sequence, gradient)
        begin += tables.lengths[sequence]
    by_first = law_odds.first_slopes(out.odds, slopes.first, tables.lengths)
    for j, t in np.ndindex(by_first.shape):
        result.first[j, t] = by_first[j, t]
    for j, t in np.ndindex(shape):
        result.emission[j, t] = min(result.emission[j, t], 1.0)
    return result
