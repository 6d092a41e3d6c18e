"""The families of durations that have a formula, behind one interface.

The other kernels ask here, and never which family they have. `rate_terms.py` gives the formula.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels import gamma, negbinomial
from pymc_hsmm.kernels.negbinomial import COMPLETE, LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.rate_terms import RateTerms
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import compiled, helper, inlined, inner
from pymc_hsmm.kernels.support.simd import first_lane, splat
from pymc_hsmm.kernels.tables import GAMMA


class Shape(NamedTuple):
    """All that one state's stays share. `value` is k for the gamma family, and otherwise phi."""

    family: int
    value: float


@inlined
def shape_of(family: int, log_alpha: float) -> Shape:
    if family == GAMMA:
        return Shape(family, gamma.shape(log_alpha))
    return Shape(family, negbinomial.dispersion(log_alpha))


@inner
def base(d: int, shape: Shape) -> float:
    """Return the part of log h(d) that does not depend on the rate."""
    if shape.family == GAMMA:
        return (shape.value - 1.0) * math.log(d)
    return negbinomial.base(d, shape.value)


@inlined
def base_step(age: float, shape: Shape) -> float:
    """Return base(age + 1) - base(age). As the age grows, this moves one way only."""
    if shape.family == GAMMA:
        return (shape.value - 1.0) * math.log1p(1.0 / age)
    return math.log((1.0 + age * shape.value) / (age + 1.0))


@inlined
def steepest_step(age: float, shape: Shape) -> float:
    """Return the largest `base_step` from this age onwards."""
    return max(base_step(age, shape), 0.0 if shape.family == GAMMA else np.log(shape.value))


@inlined
def step_by_alpha(age: float, shape: Shape) -> float:
    """Return the derivative of `base_step` in log alpha."""
    if shape.family == GAMMA:
        return shape.value * math.log1p(1.0 / age)
    return -age * shape.value / (1.0 + age * shape.value)


@inlined
def steps_by_alpha(ages: Any, shape: Shape) -> Any:
    """Return `step_by_alpha` for a vector of ages, and 0 where an age is 0."""
    if shape.family == GAMMA:
        return simd.if_less(ages, 1.0, 0.0, shape.value * simd.log((ages + 1.0) / ages))
    return ages * -shape.value / (1.0 + ages * shape.value)


@inlined
def pmf_ratio(x: float, slope: float, age: float, shape: Shape) -> float:
    """Return h(age + 1) / h(age), cut off at about 1e300."""
    if shape.family == GAMMA:
        return math.exp(min(slope + base_step(age, shape), 690.0))
    return x * (1.0 + age * shape.value) / (age + 1.0)


@inlined
def pmf_ratios(x: Any, slope: Any, ages: Any, shape: Shape) -> Any:
    """Return `pmf_ratio` for vectors."""
    if shape.family == GAMMA:
        steps = (shape.value - 1.0) * simd.log((ages + 1.0) / ages)
        return simd.exp(simd.minimum(slope + steps, 690.0))
    return x * (1.0 + ages * shape.value) / (ages + 1.0)


@inlined
def rate_terms(log_mu: Any, shape: Shape) -> RateTerms:
    """Return the terms for a vector of log rates."""
    if shape.family == GAMMA:
        return gamma.rate_terms(log_mu, shape.value)
    return negbinomial.rate_terms(log_mu, shape.value)


@inlined
def _of_first_lane(terms: RateTerms) -> RateTerms:
    return RateTerms(
        first_lane(terms.mu),
        first_lane(terms.x),
        first_lane(terms.slope),
        first_lane(terms.offset),
        first_lane(terms.slope_by_mu),
        first_lane(terms.slope_by_alpha),
        first_lane(terms.offset_by_mu),
        first_lane(terms.offset_by_alpha),
    )


@inner
def scalar_rate_terms(log_mu: float, shape: Shape) -> RateTerms:
    """Return the terms for a single rate."""
    if shape.family == GAMMA:
        return _of_first_lane(gamma.rate_terms(splat(log_mu), shape.value))
    return _of_first_lane(negbinomial.rate_terms(simd.splat_narrow(log_mu), shape.value))


@inlined
def log_survival(x: Any, slope: Any, offset: Any, shape: Shape, d: Any, log_pmf: Any) -> Any:
    """Return log P(duration >= d) for vectors, given log h(d)."""
    if shape.family == GAMMA:
        return gamma.tail(shape.value, 0.0 - slope, d)[0] - offset
    return negbinomial.log_survival(x, shape.value, d, log_pmf, splat(0.0), False)[0]


@inlined
def hazard_derivatives(
    terms: RateTerms, shape: Shape, d: Any, log_pmf: Any, base_by_alpha: Any
) -> tuple[Any, Any]:
    """Return those of log(P(duration >= d) / h(d)) in log mu and log alpha, for vectors."""
    if shape.family == GAMMA:
        _, mean, mean_log = gamma.tail(shape.value, terms.slope_by_mu, d)
        by_mu = terms.slope_by_mu * (mean - d)
        return by_mu, shape.value * (mean_log - simd.log(d)) - by_mu
    of_pmf = base_by_alpha + d * terms.slope_by_alpha - terms.offset_by_alpha
    log_rest, of_rest = negbinomial.log_survival(
        terms.x, shape.value, d, log_pmf, of_pmf, np.bool_(True)
    )
    return d * (simd.exp(log_pmf - log_rest) - terms.slope_by_mu) + terms.x, of_rest - of_pmf


@inner
def log_mean(terms: RateTerms, shape: Shape) -> tuple[float, float, float]:
    """Return the log of the mean duration, and its derivatives in log mu and log alpha."""
    if shape.family == GAMMA:
        return gamma.log_mean(terms, shape.value)
    return negbinomial.log_mean(terms)


@inner
def stay_score(
    terms: RateTerms, shape: Shape, d: int, censoring: int, gradient: bool
) -> tuple[float, float, float]:
    """Score a stay seen for d steps: its log probability and, if asked, the two derivatives."""
    if shape.family == GAMMA:
        return gamma.stay_score(terms, shape.value, d, censoring)
    return negbinomial.stay_score(terms, shape.value, d, censoring, gradient)


@helper
def _score_stays(
    log_mu: np.ndarray,
    log_alpha: np.ndarray,
    durations: np.ndarray,
    censoring: np.ndarray,
    family: int,
    gradient: bool,
) -> np.ndarray:
    n_stays = durations.size
    if log_mu.size != n_stays or log_alpha.size != n_stays or censoring.size != n_stays:
        raise ValueError("Every stay needs one rate, one shape and one censoring code.")
    result = np.zeros((3, n_stays))
    terms, shape = RateTerms(1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), Shape(family, 0.0)
    for i in range(n_stays - 1, -1, -1):
        same = i < n_stays - 1 and log_mu[i] == log_mu[i + 1] and log_alpha[i] == log_alpha[i + 1]
        if not same:
            shape = shape_of(family, log_alpha[i])
            terms = scalar_rate_terms(log_mu[i], shape)
        if math.isnan(log_mu[i]) or math.isnan(log_alpha[i]) or durations[i] < 1:
            result[0, i] = -np.inf
            continue
        follows = (
            same
            and censoring[i] == censoring[i + 1] == LEFT_CENSORED
            and durations[i] == durations[i + 1] - 1
        )
        code = np.int64(COMPLETE) if follows else censoring[i]
        value, by_mu, by_alpha = stay_score(terms, shape, durations[i], code, gradient)
        if follows:  # P(duration >= d) = h(d) + P(duration >= d + 1) spares the sum of a tail
            mean, mean_mu, mean_alpha = log_mean(terms, shape)
            both = np.logaddexp(value - mean, result[0, i + 1])
            share = math.exp(value - mean - both)
            by_mu = share * (by_mu - mean_mu) + (1.0 - share) * result[1, i + 1]
            by_alpha = share * (by_alpha - mean_alpha) + (1.0 - share) * result[2, i + 1]
            value = both
        result[0, i], result[1, i], result[2, i] = value, by_mu, by_alpha
    return result


@compiled
def score_stays(
    log_mu: np.ndarray,
    log_alpha: np.ndarray,
    durations: np.ndarray,
    censoring: np.ndarray,
    family: np.ndarray,
) -> np.ndarray:
    """Return the log probability of each stay. `family` is 0-d, and the rest are (stay,)."""
    return _score_stays(log_mu, log_alpha, durations, censoring, family[()], np.bool_(False))[0]


@compiled
def score_stays_gradient(
    log_mu: np.ndarray,
    log_alpha: np.ndarray,
    durations: np.ndarray,
    censoring: np.ndarray,
    family: np.ndarray,
) -> np.ndarray:
    """Return the derivatives of `score_stays` in log mu and in log alpha, as (2, stay)."""
    return _score_stays(log_mu, log_alpha, durations, censoring, family[()], np.bool_(True))[1:]


@compiled
def quantiles(
    log_mu: np.ndarray, log_alpha: np.ndarray, log_tail: np.ndarray, family: np.ndarray
) -> np.ndarray:
    """Return for each stay the largest d whose log P(duration >= d) is `log_tail` or more."""
    if not log_mu.size == log_alpha.size == log_tail.size:
        raise ValueError("Every stay needs one rate, one shape and one probability.")
    result, code = np.ones(log_mu.size, np.int64), np.int64(RIGHT_CENSORED)
    for i in range(result.size):
        if math.isnan(log_mu[i]) or math.isnan(log_alpha[i]):
            raise ValueError("Cannot draw a duration: `mu` or `alpha` is NaN or negative.")
        shape = shape_of(family[()], log_alpha[i])
        terms, too_long = scalar_rate_terms(log_mu[i], shape), 2**52
        while too_long - result[i] > 1:  # double the length, and then bisect
            d = min(2 * result[i], (result[i] + too_long) // 2)
            if stay_score(terms, shape, d, code, np.bool_(False))[0] >= log_tail[i]:
                result[i] = d
            else:
                too_long = d
    return result
