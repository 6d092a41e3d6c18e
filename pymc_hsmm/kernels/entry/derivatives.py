"""Turn the probabilities of stays into derivatives in the arrays that describe their law.

`result` is `smoothing.Expectations`, and `flow` its work arrays.
"""

from typing import Any

import numpy as np

from pymc_hsmm.kernels import negbinomial, stay_families
from pymc_hsmm.kernels.entry.duration_probabilities import PAD, Durations, differ, padded, shape_in
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import helper, inlined
from pymc_hsmm.kernels.support.simd import LANES, load, splat, store
from pymc_hsmm.kernels.tables import Tables


@inlined
def credit_ends(
    law: Durations, result: Any, flow: Any, j: int, t: int, column: int, chance: float
) -> None:
    """Count the stays from step t whose ends, from `column` on, are in `flow.buffer`."""
    if law.tabulated:
        d, row = column - PAD - t + 1, t if law.varying_table else 0
        for k in range(max(1 - d, 0), min(LANES, law.log_pmf.shape[2] - d + 1)):
            result.log_pmf[row, j, d + k - 1] += chance * flow.buffer[0, column + k]


@inlined
def credit_shape(law: Durations, result: Any, j: int, by_alpha: Any) -> None:
    """Add the part of the derivative in log alpha that comes from base(d)."""
    if not law.tabulated:
        result.log_alpha[j] += simd.total(by_alpha)


@inlined
def credit_censored(
    tables: Tables, law: Durations, result: Any, j: int, t: int, seen: int, chance: float
) -> None:
    """Count a stay from step t that outlasts its sequence, after `seen` steps."""
    if law.tabulated:
        seen = min(seen, law.log_pmf.shape[2])
        result.log_survival[t if law.varying_table else 0, j, seen - 1] += chance
    else:
        row = t if tables.log_mu.shape[1] > 1 else 0
        shape = shape_in(law, j)
        terms = stay_families.scalar_rate_terms(tables.log_mu[j, row], shape)
        _, by_mu, by_shape = stay_families.stay_score(
            terms, shape, seen, np.int64(negbinomial.RIGHT_CENSORED), np.bool_(True)
        )
        result.log_mu[j, row] += chance * by_mu
        result.log_alpha[j] += chance * by_shape


@helper
def credit_rates(tables: Tables, law: Durations, result: Any, flow: Any) -> None:
    """Turn each start's probability and mean duration into derivatives of the complete stays."""
    if law.tabulated:
        return
    n_states, n_steps = tables.emission.shape
    log_mu = padded(tables.log_mu, n_steps)
    for j in range(n_states):
        shape, by_alpha, rates = shape_in(law, j), splat(0.0), load(log_mu, (j, PAD))
        terms = stay_families.rate_terms(rates, shape)
        for column in range(PAD, PAD + n_steps, LANES):
            if differ(rates, load(log_mu, (j, column))):
                rates = load(log_mu, (j, column))
                terms = stay_families.rate_terms(rates, shape)
            steps, mass = load(flow.steps, (j, column)), load(flow.complete, (j, column))
            store(flow.buffer, (0, column), steps * terms.slope_by_mu - mass * terms.offset_by_mu)
            by_alpha += steps * terms.slope_by_alpha - mass * terms.offset_by_alpha
        result.log_alpha[j] += simd.total(by_alpha)
        varying = tables.log_mu.shape[1] > 1
        for t in range(n_steps):
            result.log_mu[j, t if varying else 0] += flow.buffer[0, PAD + t]
