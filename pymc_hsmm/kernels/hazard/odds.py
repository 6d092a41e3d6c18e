"""The odds against a stay's end at each age, and their derivatives, whichever form the law has.

A *slot* holds those of one stay at a time: slot j for state j, and slot n_states + j for its
left-censored stays. They are filled as far as they are asked for.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels import stay_families
from pymc_hsmm.kernels.entry import duration_probabilities as durations
from pymc_hsmm.kernels.entry.backward import log_add
from pymc_hsmm.kernels.entry.duration_probabilities import PAD, Durations
from pymc_hsmm.kernels.negbinomial import COMPLETE, LOG_MU_LIMIT, RIGHT_CENSORED
from pymc_hsmm.kernels.rate_terms import RateTerms
from pymc_hsmm.kernels.stay_families import Shape
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import helper, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, if_less, lane_numbers, load, store
from pymc_hsmm.kernels.tables import NEGATIVE_BINOMIAL

# Odds are held as plain numbers, cut off at HUGE. Beyond EXTREME, either way, only their
# logarithm is exact.
LOG_HUGE = 690.0
HUGE = math.exp(LOG_HUGE)
EXTREME = 1e250
SHIFT_LIMIT = 1e30  # a finite shift leaves a hazard of 0 or 1 as it is


class Odds(NamedTuple):
    """The first five fields are those of `Tables`."""

    log_mu: Any
    log_alpha: Any
    log_pmf: Any
    log_survival: Any
    family: Any
    first: Any  # log odds of the left-censored stays, one after the other
    steady: (
        Any  # (state,): whether the law is the same in every row, or in those of the open sequence
    )
    endless: Any  # (state,): whether it is that of an absorbing state
    against: Any  # (slot, PAD + age)
    ready: Any  # (slot,): how many ages are filled
    log_against: Any  # (slot, age)
    log_ready: Any
    row: Any  # (slot,): the stay's row of the law, or where it begins in `first`
    size: Any  # (slot,): its length in `first`


class Slopes(NamedTuple):
    """Derivatives in the fields of `Odds` that have these names."""

    log_mu: Any
    log_alpha: Any
    log_pmf: Any
    log_survival: Any
    first: Any


@helper
def _first_odds(first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Turn log probabilities, the last of each stay being that of all the rest, into log odds."""
    result, end = np.zeros(first.shape), 0
    for size in sizes[: sizes.size * (first.size > 0)]:
        end += size
        for j in range(first.shape[0]):
            rest = first[j, end - 1]
            for i in range(end - 2, end - size - 1, -1):
                result[j, i] = rest - first[j, i] if rest > -np.inf else -np.inf
                rest = log_add(rest, first[j, i])
    return result


@helper
def first_slopes(odds: Odds, by_odds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Carry derivatives in `Odds.first` back to the log probabilities."""
    result, end = np.zeros(by_odds.shape), 0
    for size in sizes[: sizes.size * (by_odds.size > 0)]:
        end += size
        for j in range(by_odds.shape[0]):
            carried = 0.0  # the derivative in the log probability of this and all later ends
            for i in range(end - size, end - 1):
                hazard = 1.0 / (1.0 + math.exp(odds.first[j, i]))
                result[j, i] = carried * hazard - by_odds[j, i]
                carried = carried * (1.0 - hazard) + by_odds[j, i]
            result[j, end - 1] = carried
    return result


@helper
def prepare(
    log_mu: np.ndarray,
    log_alpha: np.ndarray,
    log_pmf: np.ndarray,
    log_survival: np.ndarray,
    family: np.ndarray,
    first: np.ndarray,
    sizes: np.ndarray,
    oldest: int,
) -> Odds:
    """Make room for ages up to `oldest`. `sizes` cuts `first` into stays."""
    tabulated = log_pmf.shape[2] > 0
    n_states = log_pmf.shape[1] if tabulated else log_mu.shape[0]
    if (log_survival.shape != log_pmf.shape) if tabulated else (log_alpha.size != n_states):
        raise ValueError("`duration_dist` must broadcast to (time, state).")
    if first.size and (first.shape != (n_states, sizes.sum()) or sizes.min() < 1):
        raise ValueError("The law of the first stay must have shape (state, time).")
    steady, endless = np.full(n_states, log_pmf.shape[0] <= 1), np.zeros(n_states, np.bool_)
    for j in range(0 if tabulated else n_states):
        same = True
        for value in log_mu[j]:
            same &= value == log_mu[j, 0]
        steady[j] = same
        endless[j] = same and log_mu[j, 0] >= LOG_MU_LIMIT and log_alpha[j] >= 0.0
    against = np.empty((2 * n_states, PAD + oldest + 2 * LANES))
    against[:, : PAD + 1] = 1.0
    return Odds(
        log_mu,
        log_alpha,
        log_pmf,
        log_survival,
        family[()],
        _first_odds(first, sizes),
        steady,
        endless,
        against,
        np.zeros(2 * n_states, np.int64),
        np.empty(against.shape),
        np.zeros(2 * n_states, np.int64),
        np.zeros(2 * n_states, np.int64),
        np.zeros(2 * n_states, np.int64),
    )


@helper
def no_slopes(odds: Odds) -> Slopes:
    """Return derivatives of 0."""
    return Slopes(
        np.zeros(odds.log_mu.shape),
        np.zeros(odds.log_alpha.shape),
        np.zeros(odds.log_pmf.shape),
        np.zeros(odds.log_survival.shape),
        np.zeros(odds.first.shape),
    )


@inlined
def n_rows(odds: Odds) -> int:
    """Return how many rows the law has."""
    return odds.log_pmf.shape[0] if odds.log_pmf.shape[2] > 0 else odds.log_mu.shape[1]


@inlined
def is_memoryless(odds: Odds, j: int) -> bool:
    """Tell whether all the stays of a state have the same odds at every age."""
    geometric = odds.log_pmf.shape[2] == 0 and odds.steady[j] and odds.log_alpha[j] == 0.0
    return (geometric and odds.family == NEGATIVE_BINOMIAL) or odds.endless[j]


@inlined
def knows(odds: Odds, slot: int, age: int) -> bool:
    """Tell whether a table reaches past this age. Beyond it, its last odds are repeated."""
    return slot >= odds.steady.size or not 0 < odds.log_pmf.shape[2] <= age


@inner
def open_sequence(odds: Odds, begin: int, end: int) -> None:
    """Note which states have one rate throughout this sequence, as a pooled one has."""
    for j in range(odds.steady.size if odds.log_pmf.shape[2] == 0 and n_rows(odds) > 1 else 0):
        same = True
        for t in range(begin, end):
            same &= odds.log_mu[j, t] == odds.log_mu[j, begin]
        if odds.log_mu[j, odds.row[j]] != odds.log_mu[j, begin]:
            odds.ready[j] = odds.log_ready[j] = 0
        odds.steady[j], odds.row[j] = same, begin


@inlined
def open_stay(odds: Odds, j: int, row: int) -> int:
    """Turn to a stay in state j under this row of the law, and return its slot."""
    row = row if n_rows(odds) > 1 else 0
    if row != odds.row[j] and not odds.steady[j]:
        odds.ready[j] = odds.log_ready[j] = 0
    odds.row[j] = row
    return j


@inlined
def open_first(odds: Odds, j: int, begin: int, size: int) -> int:
    """Turn to a left-censored stay, and return its slot."""
    slot = odds.steady.size + j
    odds.ready[slot] = odds.log_ready[slot] = 0
    odds.row[slot], odds.size[slot] = begin, size
    return slot


@inlined
def _formula(odds: Odds, j: int) -> tuple[RateTerms, Shape]:
    """Return the terms of the stay that is open in state j."""
    shape = stay_families.shape_of(odds.family, odds.log_alpha[j])
    return stay_families.scalar_rate_terms(odds.log_mu[j, odds.row[j]], shape), shape


@inner
def _looked_up(odds: Odds, slot: int, age: int) -> float:
    """Return the log odds; of a stay with a formula, only where they are extreme."""
    n_states, row, reach = odds.steady.size, odds.row[slot], odds.log_pmf.shape[2]
    if slot >= n_states:
        return odds.first[slot - n_states, row + max(min(age, odds.size[slot] - 1), 1) - 1]
    if reach > 0:
        age = min(age, reach - 1)
        rest = odds.log_survival[row, slot, age]
        return rest - odds.log_pmf[row, slot, max(age - 1, 0)] if rest > -np.inf else -np.inf
    if odds.endless[slot]:
        return np.inf
    terms, shape = _formula(odds, slot)
    log_pmf = age * terms.slope + stay_families.base(age, shape) - terms.offset
    rest = stay_families.stay_score(
        terms, shape, age + 1, np.int64(RIGHT_CENSORED), np.bool_(False)
    )
    return rest[0] - log_pmf


@inner
def _rest_over_pmf(
    terms: RateTerms, shape: Shape, age: int, gradient: bool
) -> tuple[float, float, float]:
    """Return log(P(duration >= age) / P(duration = age)), and its two derivatives."""
    rest = stay_families.stay_score(terms, shape, age, np.int64(RIGHT_CENSORED), gradient)
    here = stay_families.stay_score(terms, shape, age, np.int64(COMPLETE), gradient)
    return rest[0] - here[0], rest[1] - here[1], rest[2] - here[2]


@inner
def fill(odds: Odds, slot: int, upto: int) -> None:
    """Make the ages up to `upto` ready."""
    done, upto = odds.ready[slot], min(upto, odds.against.shape[1] - PAD - 1)
    if upto <= done:
        return
    odds.ready[slot] = upto
    if slot >= odds.steady.size or odds.log_pmf.shape[2] > 0 or odds.endless[slot]:
        for age in range(done + 1, upto + 1):
            odds.against[slot, PAD + age] = math.exp(min(_looked_up(odds, slot, age), LOG_HUGE))
        return
    terms, shape = _formula(odds, slot)
    later = math.exp(min(_rest_over_pmf(terms, shape, upto + 1, np.bool_(False))[0], LOG_HUGE))
    for age in range(upto, done, -1):  # from young to old, the digits would cancel
        value = min(stay_families.pmf_ratio(terms.x, terms.slope, age, shape) * later, HUGE)
        odds.against[slot, PAD + age], later = value, 1.0 + value


@inlined
def against(odds: Odds, slot: int, age: int) -> float:
    """Return the odds against ending at this age, which must not pass the `oldest`."""
    if age > odds.ready[slot]:
        fill(odds, slot, 2 * age + 62)
    return odds.against[slot, PAD + age]


@inner
def _fill_logs(odds: Odds, slot: int, upto: int) -> None:
    against(odds, slot, upto)
    upto = min(upto + 31, odds.ready[slot])
    formula = slot < odds.steady.size and odds.log_pmf.shape[2] == 0
    slope, shape, follows = 0.0, Shape(odds.family, 0.0), False
    for age in range(odds.log_ready[slot] + 1, upto + 1):
        value = odds.against[slot, PAD + age]
        if 1 / EXTREME < value < EXTREME:
            value, follows = math.log(value), False
        elif follows and value > 1.0:  # all the mass lies further on
            value = (
                odds.log_against[slot, age - 1] - slope - stay_families.base_step(age - 1, shape)
            )
        else:
            value = _looked_up(odds, slot, age)
            follows = formula and value > 0.0
            if follows:
                terms, shape = _formula(odds, slot)
                slope = terms.slope
        odds.log_against[slot, age] = value
    odds.log_ready[slot] = upto


@inlined
def log_chances(odds: Odds, slot: int, age: int, shift: float) -> tuple[float, float]:
    """Return the log chances of ending at this age and of going on, exact at any size."""
    if age > odds.log_ready[slot]:
        _fill_logs(odds, slot, age)
    logit = min(max(shift, -SHIFT_LIMIT), SHIFT_LIMIT) - odds.log_against[slot, age]
    rest = math.log1p(math.exp(-abs(logit))) if abs(logit) < 45.0 else 0.0
    return min(logit, 0.0) - rest, min(-logit, 0.0) - rest


@inner
def credit(odds: Odds, slopes: Slopes, slot: int, n_ages: int, by_logit: Any) -> None:
    """Add a stay's derivatives, given those in logit h at the ages 1 to `n_ages`."""
    n_states, row, reach = odds.steady.size, odds.row[slot], odds.log_pmf.shape[2]
    if slot >= n_states or reach > 0:
        for age in range(1, (n_ages if slot >= n_states else min(n_ages, reach - 1)) + 1):
            if abs(_looked_up(odds, slot, age)) == np.inf:
                continue
            if slot >= n_states:
                slopes.first[slot - n_states, row + age - 1] -= by_logit[age]
            else:
                slopes.log_pmf[row, slot, age - 1] += by_logit[age]
                slopes.log_survival[row, slot, age] -= by_logit[age]
    elif n_ages > 0 and not odds.endless[slot]:  # the recursion of `fill`, in reverse
        terms, shape = _formula(odds, slot)
        carried = total = by_alpha = 0.0
        for age in range(1, n_ages + 1):
            value = against(odds, slot, age)
            carried = carried * (value / (1.0 + value)) - by_logit[age]
            total += carried
            by_alpha += carried * stay_families.step_by_alpha(age, shape)
        _, rest_mu, rest_alpha = _rest_over_pmf(terms, shape, n_ages + 1, np.bool_(True))
        slopes.log_mu[slot, row] += total * terms.slope_by_mu + carried * rest_mu
        slopes.log_alpha[slot] += by_alpha + total * terms.slope_by_alpha + carried * rest_alpha


@inlined
def log_over_starts(law: Durations, j: int, step: int, d: int) -> Any:
    """Return the log odds at age d - lane of a stay from `step` + lane, exact at any size."""
    durations.fill_blocks(law, j, (d + 1) // LANES)
    rest = durations.survival_over_starts(law, j, PAD + step, d + 1)
    return if_less(-np.inf, rest, rest - durations.pmf_over_starts(law, j, PAD + step, d), -np.inf)


@inner
def fill_over_starts(
    odds: Odds, law: Durations, j: int, step: int, d: int, n: int, out: Any
) -> None:
    """Put into out[i], for i < n, the odds at age d + i - lane of a stay from `step` + lane.

    The last of them must have begun: d + n > LANES.
    """
    if odds.steady[j]:
        against(odds, j, d + n - 1)
        for i in range(n):
            store(out, (i, 0), simd.reverse(load(odds.against, (j, PAD + d + i - LANES + 1))))
        return
    x, slope = load(law.x, (j, PAD + step)), load(law.slope, (j, PAD + step))
    shape, value = durations.shape_in(law, j), simd.splat(0.0)
    for i in range(n - 1, -1, -1):
        if i == n - 1 or law.tabulated:
            value = simd.exp(simd.minimum(log_over_starts(law, j, step, d + i), LOG_HUGE))
        else:
            age = simd.maximum(d + i - lane_numbers(), 1.0)
            ratio = stay_families.pmf_ratios(x, slope, age, shape)
            value = simd.minimum(ratio * (1.0 + value), HUGE)
        store(out, (i, 0), value)
