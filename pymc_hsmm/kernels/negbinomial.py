"""The zero-truncated negative binomial law, with the Poisson and the geometric as special cases.

With phi = 1 / alpha (0 for the Poisson), x = mu / (1 + mu phi) and r = -log P(0),

    log h(d) = d log x + base(d) - log(exp(r) - 1),    base(d) = log(prod_{k<d} (1 + k phi) / d!).

`log x` is called the slope and the last term the offset. Derivatives are with respect to log mu
and log alpha; docs/explanation/model.md derives them.
"""

import math
from typing import Any

from pymc_hsmm.kernels.rate_terms import RateTerms
from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import inlined, inner
from pymc_hsmm.kernels.support.simd import any_less, first_lane, if_less, splat

COMPLETE, RIGHT_CENSORED, LEFT_CENSORED = 0, 1, 2  # bits of a stay's `censoring`

# Beyond these the law no longer changes in double precision, but products would overflow.
LOG_MU_LIMIT = 300.0
LOG_ALPHA_LIMIT = 100.0


@inlined
def dispersion(log_alpha: float) -> float:
    """Return phi = 1 / alpha."""
    return 0.0 if log_alpha > LOG_ALPHA_LIMIT else math.exp(min(-log_alpha, LOG_ALPHA_LIMIT))


@inner
def base(d: int, phi: float) -> float:
    """Return the part of log h(d) that does not depend on the rate."""
    if phi == 0.0:
        return -math.lgamma(d + 1.0)
    alpha = 1.0 / phi
    if alpha < 1e3:
        rising = math.lgamma(d + alpha) - math.lgamma(alpha) + d * math.log(phi)
    else:  # Stirling's series: the difference of two huge lgammas would lose every digit
        end = 1.0 / (alpha + d)
        rising = (alpha + d - 0.5) * math.log1p(d * phi) - d
        rising += (end - phi) / 12.0 - (end**3 - phi**3) / 360.0
    return rising - math.lgamma(d + 1.0)


@inlined
def digamma_less_log(z: float) -> float:
    """Return digamma(z) - log(z), for z of 20 or more."""
    square = 1.0 / (z * z)
    return -0.5 / z - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))


@inner
def base_derivative(d: int, phi: float) -> float:
    """Return d base / d log alpha, which is minus the sum of k / (alpha + k) over k < d."""
    if phi == 0.0:
        return 0.0
    alpha = 1.0 / phi
    summed = min(d, 20)
    result = 0.0
    for k in range(summed):
        result -= k / (alpha + k)
    low, high = alpha + summed, alpha + d
    if d > summed:
        digammas = math.log1p((d - summed) / low) + digamma_less_log(high) - digamma_less_log(low)
        result += alpha * digammas - (d - summed)
    return result


@inlined
def rate_terms(log_mu: Any, phi: float) -> RateTerms:
    """Return the terms for a vector of log rates."""
    slope = simd.minimum(simd.maximum(log_mu, -LOG_MU_LIMIT), LOG_MU_LIMIT)
    mu = simd.exp(slope)
    r = mu
    if phi > 0.0:
        odds = mu * phi
        rounded = 1.0 + odds
        log1p = simd.log(rounded) + (odds - (rounded - 1.0)) / rounded
        slope = slope - log1p
        r = log1p * (1.0 / phi)
    offset = r
    if any_less(r, 37.0):
        square = r * r
        small = r * 0.5 + square * (1 / 24 - square * (1 / 2880))
        offset = simd.log(if_less(r, 0.02, r, 1.0 - simd.exp(0.0 - r))) + if_less(r, 0.02, small, r)
    keep = 1.0 / (1.0 + mu * phi)
    x, mass = mu * keep, 1.0 + simd.exp(0.0 - offset)
    return RateTerms(mu, x, slope, offset, keep, x * phi, x * mass, (r - x) * mass)


@inlined
def _magnitude(vector: Any) -> Any:
    return simd.maximum(vector, 0.0 - vector)


@inlined
def _tail_ratio(x: Any, phi: float, d: Any, differentiate: bool) -> tuple[Any, Any]:
    """Return P(duration >= d) / h(d), and the derivative of its log, past the bulk of the law.

    This is the continued fraction of the incomplete beta function, by Wallis's recurrence.
    Each `d_` variable is the derivative of its namesake with respect to log alpha.
    """
    q = x * phi
    top, top_before, bottom, bottom_before = splat(1.0), splat(0.0), splat(1.0), splat(1.0)
    d_top = d_top_before = d_bottom = d_bottom_before = derivative = splat(0.0)
    tolerance = 1e-15 * (d + 30.0)
    ratio = splat(1.0)
    for m in range(100_000):
        # Two terms at a time. Each is scale * (1 + count * phi).
        for odd in (True, False):
            if odd:
                count = d + m
                scale = (0.0 - count) * x / ((d + 2 * m) * (d + (2 * m + 1)))
            else:
                count = splat(-m - 1)
                scale = (m + 1) * x / ((d + (2 * m + 1)) * (d + (2 * m + 2)))
            term = scale * (1.0 + count * phi)
            d_term = term * q - scale * count * phi
            d_top, d_top_before = d_top + term * d_top_before + d_term * top_before, d_top
            d_bottom, d_bottom_before = (
                d_bottom + term * d_bottom_before + d_term * bottom_before,
                d_bottom,
            )
            top, top_before = top + term * top_before, top
            bottom, bottom_before = bottom + term * bottom_before, bottom
        shrink = 1.0 / bottom
        top, top_before, bottom_before = top * shrink, top_before * shrink, bottom_before * shrink
        d_top, d_top_before = d_top * shrink, d_top_before * shrink
        d_bottom, d_bottom_before = d_bottom * shrink, d_bottom_before * shrink
        bottom = splat(1.0)
        moving = any_less(tolerance * top, _magnitude(top - ratio))
        ratio = top
        if differentiate:  # at a whole-number alpha the value ends early, but not the derivative
            previous, derivative = derivative, d_top / top - d_bottom
            moving |= any_less(100.0 * tolerance, _magnitude(derivative - previous))
        if not moving:
            break
    return ratio, derivative


@inlined
def _head_ratio(x: Any, phi: float, d: Any) -> tuple[Any, Any]:
    """Return P(duration < d) / h(d) and its derivative, by summing down from d."""
    inverse = 1.0 / x
    term = splat(1.0)
    ratio = derivative = d_log_term = splat(0.0)
    k = d - 1.0
    while any_less(1e-17 * ratio, term):
        shrink = 1.0 / (1.0 + simd.maximum(k, 0.0) * phi) if phi > 0.0 else splat(1.0)
        term = if_less(k, 1.0, 0.0, term * (k + 1.0) * inverse * shrink)
        term = if_less(term, 1e-100, 0.0, term)
        d_log_term += k * phi * shrink - x * phi
        ratio += term
        derivative += term * d_log_term
        k -= 1.0
    return ratio, derivative


@inlined
def log_survival(
    x: Any, phi: float, d: Any, log_pmf: Any, d_log_pmf: Any, differentiate: bool
) -> tuple[Any, Any]:
    """Return log P(duration >= d) and its derivative in log alpha, given those of log h(d)."""
    threshold, pull = d + 1.0, x * (1.0 + (d + 2.0) * phi)
    tail, d_tail = _tail_ratio(if_less(pull, threshold, x, 0.0), phi, d, differentiate)
    head, d_head = _head_ratio(x, phi, if_less(pull, threshold, 1.0, d))
    pmf = simd.exp(log_pmf)
    rest = 1.0 - pmf * head
    lost = (1.0 - rest - pmf * head) / rest  # turns the log into a log1p
    value = simd.log(if_less(pull, threshold, tail, rest)) + if_less(pull, threshold, log_pmf, lost)
    d_rest = (0.0 - pmf) * (d_head + head * d_log_pmf) / rest
    return value, if_less(pull, threshold, d_log_pmf + d_tail, d_rest)


@inner
def log_mean(terms: RateTerms) -> tuple[float, float, float]:
    """Return the log of the mean duration, and its two derivatives."""
    zero_odds = math.exp(-terms.offset)
    by_alpha = -terms.offset_by_alpha * (zero_odds / (1.0 + zero_odds))
    return math.log(terms.mu * (1.0 + zero_odds)), 1.0 - terms.x * zero_odds, by_alpha


@inner
def stay_score(
    terms: RateTerms, phi: float, d: int, censoring: int, gradient: bool
) -> tuple[float, float, float]:
    """Score a stay seen for d steps: its log probability and, if asked, the two derivatives."""
    log_pmf = d * terms.slope + base(d, phi) - terms.offset
    if censoring == COMPLETE and not gradient:
        return log_pmf, 0.0, 0.0
    mu, x, keep, q = terms.mu, terms.x, terms.slope_by_mu, terms.slope_by_alpha
    pmf_mu = keep * d - terms.offset_by_mu
    pmf_alpha = base_derivative(d, phi) + d * q - terms.offset_by_alpha
    if censoring == COMPLETE:
        return log_pmf, pmf_mu, pmf_alpha

    lanes = log_survival(splat(x), phi, splat(d), splat(log_pmf), splat(pmf_alpha), gradient)
    value, by_alpha = first_lane(lanes[0]), first_lane(lanes[1])
    hazard = math.exp(log_pmf - value)
    by_mu = d * hazard - x * math.exp(-terms.offset)
    if censoring == RIGHT_CENSORED | LEFT_CENSORED:
        # The sum of P(duration >= k) over k >= d is P(duration >= d) times this mean excess.
        share = d * hazard / keep
        excess = max(mu - d + 1.0 + share, 1.0)
        value += math.log(excess)
        if share > 0.0:
            by_alpha += share * (pmf_alpha - by_alpha - q) / excess
            by_mu += share * (pmf_mu - by_mu + q) / excess
        by_mu += mu / excess
    if censoring & LEFT_CENSORED:  # divide by the mean duration
        mean, mean_mu, mean_alpha = log_mean(terms)
        value, by_mu, by_alpha = value - mean, by_mu - mean_mu, by_alpha - mean_alpha
    return min(value, 0.0), by_mu, by_alpha
