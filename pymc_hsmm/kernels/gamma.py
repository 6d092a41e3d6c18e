"""The gamma density on the whole numbers, for stays that may be narrower than Poisson ones.

With the shape k = alpha and the decay r = k / mu,

    log h(d) = -r d + (k - 1) log d - log T(1),    T(d) = sum over j >= d of j^(k - 1) exp(-r j).

Every censored score is a ratio of such sums, and its derivatives are differences of the means of j
and of log j under them. `tail` adds up the first terms of a sum one by one. Once they change slowly
it takes the rest from the Euler-Maclaurin formula, so its cost is free of the length of the stays.
"""

import math
from typing import Any

from scipy.special import bernoulli

from pymc_hsmm.kernels.negbinomial import (
    COMPLETE,
    LEFT_CENSORED,
    LOG_MU_LIMIT,
    RIGHT_CENSORED,
    digamma_less_log,
)
from pymc_hsmm.kernels.rate_terms import RateTerms
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import inlined, inner
from pymc_hsmm.kernels.support.simd import any_less, first_lane, if_less, splat

# Of log alpha. At the upper limit a stay varies by 0.1% of its mean, and log h keeps 8 digits.
LOWEST_LOG_SHAPE, HIGHEST_LOG_SHAPE = -10.0, 14.0
_STEEPEST_DECAY = 600.0  # beyond the shape; a second step is then less likely than exp(-600)

# The Euler-Maclaurin formula with these coefficients is exact to 13 digits from a term that ...
_CORRECTIONS = tuple(float(bernoulli(20)[n]) / math.factorial(n) for n in range(2, 21, 2))
_FIRST_SMOOTH = 10.0  # ... is at least this far from the singularity at 0,
_SMOOTH_SLOPE = 1.2  # ... whose logarithm changes by at most this from step to step,
_SMOOTH_CURVATURE = 0.2  # ... and bends by at most this.
_SDS_BELOW = 9.0  # Terms this far below the mode are negligible.


@inlined
def shape(log_alpha: float) -> float:
    """Return k."""
    return math.exp(min(max(log_alpha, LOWEST_LOG_SHAPE), HIGHEST_LOG_SHAPE))


@inlined
def _digamma(k: float) -> float:
    result = 0.0
    while k < 20.0:
        result -= 1.0 / k
        k += 1.0
    return result + math.log(k) + digamma_less_log(k)


@inlined
def _rounded(x: Any) -> Any:
    """Adding so large a number leaves no room for a fraction."""
    return (x + 2.0**52) - 2.0**52


@inlined
def _lower_series(k: float, z: Any, enough: Any) -> tuple[Any, Any]:
    """Return the lower incomplete gamma function over z^k exp(-z), and its derivative in k."""
    term = total = splat(1.0 / k)
    harmonic = 1.0 / k
    derivative = term * -harmonic
    while any_less(enough, term):
        k += 1.0
        harmonic += 1.0 / k
        term = term * z * (1.0 / k)
        total += term
        derivative -= term * harmonic
    return total, derivative


@inlined
def _upper_fraction(k: float, z: Any) -> tuple[Any, Any]:
    """Return the same for the upper function, by Legendre's continued fraction.

    Each `d_` variable is the derivative of its namesake in k. The denominator is kept at 1.
    """
    top = bottom_before = 1.0 / (z + (1.0 - k))
    top_before = d_top = d_top_before = d_bottom_before = splat(0.0)
    d_bottom, derivative = 0.0 - top, top * top
    for i in range(1, 100_000):
        a, b = i * (k - i), z + (2 * i + 1.0 - k)
        shrink = 1.0 / (b + a * bottom_before)
        d_top, d_top_before = b * d_top - top + a * d_top_before + i * top_before, d_top * shrink
        d_bottom, d_bottom_before = (
            b * d_bottom - 1.0 + a * d_bottom_before + i * bottom_before,
            d_bottom * shrink,
        )
        old, d_old = top, derivative
        top, top_before, bottom_before = (b * top + a * top_before) * shrink, top * shrink, shrink
        d_top, d_bottom = d_top * shrink, d_bottom * shrink
        derivative = d_top - top * d_bottom
        change, d_change = top - old, 0.02 * (derivative - d_old)
        if not any_less(1e-29 * top * top, change * change + d_change * d_change):
            break
    return top, derivative


@inlined
def _corrections(k: float, r: Any, n: Any) -> tuple[Any, Any, Any]:
    """Return what the sums from n exceed their integrals by, in units of the term f(n).

    They are the sum of f, that of j f, and the derivative of the first excess in k.
    """
    inverse, level = 1.0 / n, (k - 1.0) - r * n
    plain, weighted, by_shape = splat(0.5), 0.5 * n, splat(0.0)
    now, before, d_now, d_before = splat(1.0), splat(0.0), splat(0.0), splat(0.0)
    for order in range(2 * len(_CORRECTIONS) - 1):  # `now` is that derivative of f, over f
        factor, pull = level - order, r * order
        d_now, d_before = (factor * d_now + now - pull * d_before) * inverse, d_now
        now, before = (factor * now - pull * before) * inverse, now
        if order % 2 == 0:
            coefficient = _CORRECTIONS[order // 2]
            plain -= coefficient * now
            weighted -= coefficient * (n * now + (order + 1) * before)
            by_shape -= coefficient * d_now
    return plain, weighted, by_shape


@inner
def tail(k: float, r: Any, d: Any) -> tuple[Any, Any, Any]:
    """Return log T(d), and the means of j and of log j under its terms. `r` and `d` are vectors."""
    r = if_less(0.0, r, r, 1.0)  # an idle lane may hold anything, and its sum must end too
    mode = max(k - 1.0, 0.0) / r
    peak = simd.maximum(_rounded(mode - 0.5), d)
    top = simd.maximum(
        (k - 1.0) * simd.log(peak) - r * peak, (k - 1.0) * simd.log(peak + 1.0) - r * (peak + 1.0)
    )
    n = simd.maximum(_rounded(mode * (1.0 - _SDS_BELOW / math.sqrt(max(k - 1.0, 1.0)))) - 2.0, d)
    first_smooth = max(_FIRST_SMOOTH, math.sqrt(k / _SMOOTH_CURVATURE))
    total = weighted = logged = splat(0.0)
    while True:
        log_n, slope = simd.log(n), (k - 1.0) / n - r
        term = simd.exp((k - 1.0) * log_n - r * n - top)
        smooth = if_less(n, first_smooth, 0.0, if_less(_SMOOTH_SLOPE**2, slope * slope, 0.0, 1.0))
        spent = if_less(slope, -_SMOOTH_SLOPE, if_less(term, 1e-17 * total, 1.0, 0.0), 0.0)
        if not any_less(smooth + spent, 0.5):
            break
        total, weighted, logged = total + term, weighted + term * n, logged + term * log_n
        n += 1.0
    if any_less(0.5, smooth):
        term, z = term * smooth, r * n
        edge, rising = term * n, if_less(z, k + 2.0, smooth, 0.0)
        log_r, falling = simd.log(r), smooth - rising
        whole = rising * simd.exp(simd.minimum(math.lgamma(k) - k * log_r - top, 400.0))
        enough = if_less(0.0, rising * edge, 1e-18 * whole / edge, 1e300)
        below, d_below = _lower_series(k, rising * z, enough)
        above, d_above = _upper_fraction(k, if_less(0.5, falling, z, 1e18))
        part, d_part = falling * above - rising * below, falling * d_above - rising * d_below
        plain, times_j, by_shape = _corrections(k, r, n)
        integral = whole + edge * part
        total += integral + term * plain
        weighted += (k * integral + edge) / r + term * times_j
        logged += whole * (_digamma(k) - log_r) + edge * (part * log_n + d_part)
        logged += term * (plain * log_n + by_shape)
    return top + simd.log(total), weighted / total, logged / total


@inner
def _one_tail(k: float, r: float, d: float) -> tuple[float, float, float]:
    log_total, mean, mean_log = tail(k, splat(r), splat(d))
    return first_lane(log_total), first_lane(mean), first_lane(mean_log)


@inner
def rate_terms(log_mu: Any, k: float) -> RateTerms:
    """Return the terms for a vector of log rates."""
    mu = simd.exp(simd.minimum(simd.maximum(log_mu, -LOG_MU_LIMIT), LOG_MU_LIMIT))
    r = simd.minimum(k / mu, k + _STEEPEST_DECAY)
    offset, mean, mean_log = tail(k, r, splat(1.0))
    slope, by_mu = 0.0 - r, r * mean
    return RateTerms(mu, simd.exp(slope), slope, offset, r, slope, by_mu, k * mean_log - by_mu)


@inner
def log_mean(terms: RateTerms, k: float) -> tuple[float, float, float]:
    """Return the log of the mean duration, and its two derivatives."""
    r = terms.slope_by_mu
    log_total, mean, mean_log = _one_tail(k + 1.0, r, 1.0)
    by_alpha = k * mean_log - r * mean - terms.offset_by_alpha
    return log_total - terms.offset, r * mean - terms.offset_by_mu, by_alpha


@inner
def stay_score(terms: RateTerms, k: float, d: int, censoring: int) -> tuple[float, float, float]:
    """Score a stay seen for d steps: its log probability, and the two derivatives."""
    r, seen = terms.slope_by_mu, float(d)
    mean, mean_log = seen, math.log(seen)
    log_total = (k - 1.0) * mean_log - r * seen
    if censoring != COMPLETE:
        log_total, mean, mean_log = _one_tail(k, r, seen)
    if censoring == RIGHT_CENSORED | LEFT_CENSORED:  # each term counts j - d + 1 times
        _, biased, biased_log = _one_tail(k + 1.0, r, seen)
        excess = max(mean - seen + 1.0, 1.0)
        log_total += math.log(excess)
        mean_log += mean / excess * (biased_log - mean_log)
        mean += mean / excess * (biased - mean)
    value, by_mu = log_total - terms.offset, r * mean - terms.offset_by_mu
    by_alpha = k * mean_log - r * mean - terms.offset_by_alpha
    if censoring & LEFT_CENSORED:  # divide by the mean duration
        length, length_mu, length_alpha = log_mean(terms, k)
        value, by_mu, by_alpha = value - length, by_mu - length_mu, by_alpha - length_alpha
    return min(value, 0.0), by_mu, by_alpha
