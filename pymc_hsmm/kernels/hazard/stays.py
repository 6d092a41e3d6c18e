"""Given stays: their probability with its gradient, their survival, and their mean length.

The law comes as the arrays of `Tables`, with one row for each stay or a single one.
"""

import math
from typing import Any

import numpy as np

from pymc_hsmm.kernels.hazard import odds as law_odds
from pymc_hsmm.kernels.hazard.odds import Odds
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.support.jit import compiled, helper

OLDEST = 2**18  # past this age, a stay's hazard is taken to change no more


@helper
def _require_within(odds: Odds, shift: np.ndarray, rows: Any, starts: Any, states: Any) -> None:
    n_states, n_rows = odds.steady.size, law_odds.n_rows(odds)
    fine = shift.shape[0] == n_states and min(shift.size, n_rows) > 0
    fine &= rows.size == starts.size == states.size
    for i in range(rows.size if fine else 0):
        fine &= 0 <= states[i] < n_states and starts[i] >= 0
        fine &= rows[i] >= 0 and (n_rows == 1 or rows[i] < n_rows)
    if not fine:
        raise ValueError("Every stay needs a state, a row of the law and a `hazard_shift`.")


@compiled
def log_probability(
    starts: np.ndarray,
    states: np.ndarray,
    lengths: np.ndarray,
    censoring: np.ndarray,
    log_mu: np.ndarray,
    log_alpha: np.ndarray,
    log_pmf: np.ndarray,
    log_survival: np.ndarray,
    family: np.ndarray,
    shift: np.ndarray,
    first: np.ndarray,
) -> tuple[Any, ...]:
    """Return the log probability of all the stays, and its derivative in each real array.

    `first` holds the law of each left-censored stay for one step more than it lasts.
    """
    if not lengths.size == censoring.size == starts.size > 0 or lengths.min() < 1:
        raise ValueError("Every stay needs a length and a censoring code.")
    sizes = np.array([d + 1 for i, d in enumerate(lengths) if censoring[i] & LEFT_CENSORED])
    if sizes.size and not first.size:
        raise ValueError("The law of the first stay must have shape (state, time).")
    odds = law_odds.prepare(
        log_mu, log_alpha, log_pmf, log_survival, family, first, sizes, lengths.max()
    )
    _require_within(odds, shift, np.arange(starts.size), starts, states)
    slopes, by_shift = law_odds.no_slopes(odds), np.zeros(shift.shape)
    by_logit, total, place = np.empty(lengths.max() + 1), 0.0, 0
    for i in range(starts.size):
        j, d = states[i], lengths[i]
        slot = law_odds.open_stay(odds, j, i)
        if censoring[i] & LEFT_CENSORED:
            slot = law_odds.open_first(odds, j, place, d + 1)
            place += d + 1
        oldest = d - 1 if censoring[i] & RIGHT_CENSORED else d
        law_odds.fill(odds, slot, oldest)
        for age in range(1, oldest + 1):
            t = min(starts[i] + age, shift.shape[1] - 1)
            leave, stay = law_odds.log_chances(odds, slot, age, shift[j, t])
            total += leave if age == d else stay
            by_logit[age] = math.exp(stay) if age == d else -math.exp(leave)
            by_shift[j, t] += by_logit[age]
        law_odds.credit(odds, slopes, slot, oldest, by_logit)
    invalid = np.isnan(log_mu).any() or np.isnan(log_alpha).any() or np.isnan(shift).any()
    return (
        np.asarray(-np.inf if invalid or math.isnan(total) else total),
        slopes.log_mu,
        slopes.log_alpha,
        slopes.log_pmf,
        slopes.log_survival,
        by_shift,
        law_odds.first_slopes(odds, slopes.first, sizes),
    )


@compiled
def log_survival(
    rows: np.ndarray,
    starts: np.ndarray,
    states: np.ndarray,
    lengths: np.ndarray,
    log_mu: np.ndarray,
    log_alpha: np.ndarray,
    log_pmf: np.ndarray,
    log_tails: np.ndarray,
    family: np.ndarray,
    shift: np.ndarray,
    first: np.ndarray,
) -> np.ndarray:
    """Return log P(duration >= length) along the shifts, the last of which is held.

    With `first`, in equal parts for each of the `rows`, the stays are left-censored. It is
    quickest when the lengths of one stay follow each other, rising.
    """
    if not lengths.size == rows.size > 0:
        raise ValueError("Every stay needs a length.")
    n_rows = max(rows.max() + 1, 1)
    size, oldest = first.shape[1] // n_rows, max(min(lengths.max(), OLDEST + shift.shape[1]), 1)
    sizes = np.full(n_rows, size)
    odds = law_odds.prepare(log_mu, log_alpha, log_pmf, log_tails, family, first, sizes, oldest)
    _require_within(odds, shift, rows, starts, states)
    result, slot, age, total, stay = np.empty(rows.size), 0, 1, 0.0, 0.0
    for i in range(rows.size):
        j, d = states[i], lengths[i]
        if i == 0 or starts[i] != starts[i - 1] or j != states[i - 1] or d < lengths[i - 1]:
            slot, age, total, stay = law_odds.open_stay(odds, j, rows[i]), 1, 0.0, 0.0
            if first.size:
                slot = law_odds.open_first(odds, j, rows[i] * size, size)
        while age < min(d, oldest) and not odds.endless[j]:
            t = min(starts[i] + age, shift.shape[1] - 1)
            stay = law_odds.log_chances(odds, slot, age, shift[j, t])[1]
            total += stay
            age += 1
        result[i] = total + (d - age) * stay if d > age else total
    return result


@compiled
def mean(
    starts: np.ndarray,
    states: np.ndarray,
    log_mu: np.ndarray,
    log_alpha: np.ndarray,
    log_pmf: np.ndarray,
    log_tails: np.ndarray,
    family: np.ndarray,
    shift: np.ndarray,
) -> np.ndarray:
    """Return the mean length of stays that keep the shift of their start; NaN past a table."""
    none = np.zeros((0, 0)), np.zeros(0, np.int64)
    odds = law_odds.prepare(log_mu, log_alpha, log_pmf, log_tails, family, *none, np.int64(OLDEST))
    _require_within(odds, shift, np.arange(starts.size), starts, states)
    result = np.empty(starts.size)
    for i in range(starts.size):
        j = law_odds.open_stay(odds, states[i], i)
        ratio = math.exp(min(max(shift[j, min(starts[i], shift.shape[1] - 1)], -600.0), 600.0))
        total, alive, rest = 0.0, 1.0, 0.0
        for age in range(1, 2 if law_odds.is_memoryless(odds, j) else OLDEST):
            against = law_odds.against(odds, j, age)
            total += alive
            rest = alive * against / ratio  # if the hazard stayed as it is
            alive *= against / (against + ratio)
            if not rest > 1e-12 * total:
                break
            if not law_odds.knows(odds, j, age + 1):
                rest = np.nan if alive > 1e-7 else 0.0
                break
        result[i] = np.inf if odds.endless[j] else total + rest
    return result
