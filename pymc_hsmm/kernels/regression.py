"""The log density of the duration coefficients given the stays, with its slope and curvature.

The parameters come as u = (1, theta, exp(theta)). Only the log density must be exact: the other
two shape proposals. `slot` gives each entry of u its place in the block that is being updated, or
-1, and `stays` holds the rows of `find_stays`, and last how many stays each column stands for.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels import stay_families
from pymc_hsmm.kernels.negbinomial import COMPLETE, LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.stay_families import Shape
from pymc_hsmm.kernels.support.jit import inlined, inner

_NUDGE = 1e-4


class Predictor(NamedTuple):
    """The sum over the last axis of coef * u[first] * u[second], as (rows, state, term)."""

    coef: Any
    first: Any
    second: Any


class Regression(NamedTuple):
    """log mu, log alpha, the priors, and the `family` of `Tables`.

    Each column of `prior` holds a, m, b, c and k of the log density
    -a (theta - m)^2 / 2 + b theta - c exp(k theta).
    """

    rate: Predictor
    shape: Predictor
    prior: Any
    family: int


class Local(NamedTuple):
    """The `slope` and the lower triangle of the `curvature`, and room to work them out."""

    slope: Any
    curvature: Any
    rows: Any  # (3, block): the derivatives of log mu and of log alpha, and a sum of such
    odds: Any  # (3, age): the log odds against ending, and their two derivatives


@inlined
def _predicted(p: Predictor, u: np.ndarray, t: int, j: int) -> float:
    row, at = min(t, p.coef.shape[0] - 1), min(t, p.first.shape[0] - 1)
    total = 0.0
    for m in range(p.coef.shape[2]):
        total += p.coef[row, j, m] * u[p.first[at, j, m]] * u[p.second[at, j, m]]
    return total


@inlined
def _add_derivatives(
    p: Predictor, u: np.ndarray, slot: np.ndarray, t: int, j: int, to: np.ndarray, factor: float
) -> None:
    row, at, n = min(t, p.coef.shape[0] - 1), min(t, p.first.shape[0] - 1), u.size // 2
    for m in range(p.coef.shape[2]):
        a, b, coef = p.first[at, j, m], p.second[at, j, m], factor * p.coef[row, j, m]
        if slot[a] >= 0:
            to[slot[a]] += coef * u[b] * (u[a] if a > n else 1.0)
        if slot[b] >= 0:
            to[slot[b]] += coef * u[a] * (u[b] if b > n else 1.0)


@inlined
def _blend(rows: np.ndarray, size: int, of_rate: float, of_shape: float) -> None:
    for k in range(size):
        rows[2, k] = of_rate * rows[0, k] + of_shape * rows[1, k]


@inner
def _credit(local: Local, size: int, score: float, weight: float) -> None:
    """Add an observation whose predictor has the derivatives in `rows[2]`."""
    for k in range(size):
        local.slope[k] += score * local.rows[2, k]
        scaled = weight * local.rows[2, k]
        for m in range(k + 1):
            local.curvature[k, m] += scaled * local.rows[2, m]


@inner
def _score(log_mu: float, shape: Shape, d: int, censoring: int) -> tuple[float, float, float]:
    terms = stay_families.scalar_rate_terms(log_mu, shape)
    return stay_families.stay_score(terms, shape, d, censoring, np.bool_(True))


@inner
def _plain_stay(
    local: Local, size: int, log_mu: float, shape: Shape, d: int, censoring: int, count: int
) -> float:
    """Score `count` stays that are alike."""
    terms = stay_families.scalar_rate_terms(log_mu, shape)
    value, by_mu, by_alpha = stay_families.stay_score(terms, shape, d, censoring, np.bool_(True))
    tilt = 0.0  # how log alpha moves the mean stay, relative to log mu
    if censoring == COMPLETE:  # Fisher's information
        log_mean, mean_mu, mean_alpha = stay_families.log_mean(terms, shape)
        weight = math.exp(log_mean) * mean_mu * terms.slope_by_mu
        tilt = mean_alpha / mean_mu if mean_mu > 1e-9 else 0.0
    else:
        weight = (by_mu - _score(log_mu + _NUDGE, shape, d, censoring)[1]) / _NUDGE
    _blend(local.rows, size, 1.0, tilt)
    _credit(local, size, count * by_mu, count * weight if weight > 0.0 else 0.0)
    rest = by_alpha - tilt * by_mu
    _blend(local.rows, size, 0.0, 1.0)
    _credit(local, size, count * rest, count * rest * rest)
    return count * value


@inlined
def _softplus(x: float) -> tuple[float, float]:
    """Return log(1 + exp(x)) and its derivative."""
    small = math.exp(-abs(x))
    rest = math.log(1.0 + small) if small > 1e-3 else math.log1p(small)  # the former is quicker
    return max(x, 0.0) + rest, (1.0 if x > 0.0 else small) / (1.0 + small)


@inner
def _fill_odds(odds: np.ndarray, log_mu: float, shape: Shape, oldest: int, left: int) -> None:
    """Work from old ages to young. With `left`, the law is that of a left-censored stay.

    Each odds is the next age's, plus 1, times the ratio of the two ages' probabilities.
    """
    terms = stay_families.scalar_rate_terms(log_mu, shape)
    for code in range(0, left + 1, LEFT_CENSORED):
        rest = _score(log_mu, shape, oldest + 1, code | RIGHT_CENSORED)
        here = _score(log_mu, shape, oldest + 1, code)
        later, by_mu, by_alpha = rest[0] - here[0], rest[1] - here[1], rest[2] - here[2]
        for age in range(oldest, 0, -1):
            if code:  # the ratio is the plain law's chance of going on
                drop, share = _softplus(-odds[0, age])
                later -= drop
                by_mu += share * odds[1, age]
                by_alpha += share * odds[2, age]
            else:
                later += terms.slope + stay_families.base_step(age, shape)
                by_mu += terms.slope_by_mu
                by_alpha += terms.slope_by_alpha + stay_families.step_by_alpha(age, shape)
            odds[0, age], odds[1, age], odds[2, age] = later, by_mu, by_alpha
            later, share = _softplus(later)
            by_mu *= share
            by_alpha *= share


@inner
def _shifted_stay(
    shift: Predictor, u: np.ndarray, slot: np.ndarray, local: Local, size: int, stay: Any
) -> float:
    """Each step is a logistic regression of whether the stay ends.

    The curvature of a long stay changes slowly, so it is taken from every few steps.
    """
    start, j, d, censoring = stay
    total, product, by_rate, by_shape = 0.0, 1.0, 0.0, 0.0
    last, weight, stride = d - 1 if censoring & RIGHT_CENSORED else d, 0.0, 1 + min(d // 8, 6)
    for age in range(1, last + 1):
        sign = -1.0 if age == d else 1.0
        logit = sign * (_predicted(shift, u, start + age, j) - local.odds[0, age])
        small = math.exp(-abs(logit))
        total, product = total - max(logit, 0.0), product * (1.0 + small)
        if product > 1e100:
            total, product = total - math.log(product), 1.0
        error = (1.0 if logit > 0.0 else small) / (1.0 + small)
        weight += error * (1.0 - error)
        if error > 1e-12:
            by_rate += sign * error * local.odds[1, age]
            by_shape += sign * error * local.odds[2, age]
            _add_derivatives(shift, u, slot, start + age, j, local.slope, -sign * error)
        if (age % stride == 0 or age == last) and weight > 1e-12:
            _blend(local.rows, size, -local.odds[1, age], -local.odds[2, age])
            _add_derivatives(shift, u, slot, start + age, j, local.rows[2], 1.0)
            _credit(local, size, 0.0, weight)
            weight = 0.0
    for k in range(size):
        local.slope[k] += by_rate * local.rows[0, k] + by_shape * local.rows[1, k]
    return total - math.log(product)


@inner
def log_density(
    model: Regression,
    shift: Predictor | None,
    u: np.ndarray,
    slot: np.ndarray,
    members: np.ndarray,
    stays: np.ndarray,
    chosen: np.ndarray,
    local: Local,
) -> float:
    """Score the `members` of theta on the `chosen` stays, and fill `local`.

    Without a hazard's `shift`, its code is not even compiled.
    """
    size, total = members.size, 0.0
    for k in range(size):
        i, prior = members[k], model.prior
        away, power = u[1 + i] - prior[1, i], prior[4, i]
        wall = prior[3, i] * math.exp(power * u[1 + i])
        total += prior[2, i] * u[1 + i] - 0.5 * prior[0, i] * away * away - wall
        local.slope[k] = prior[2, i] - prior[0, i] * away - power * wall
        for m in range(k):
            local.curvature[k, m] = 0.0
        local.curvature[k, k] = prior[0, i] + power * (power * wall + 0.25 * prior[2, i]) + 1e-8
    filled = (np.nan, 0.0, 0, 0)
    for i in chosen:
        start, j, d, censoring = stays[0, i], stays[1, i], stays[2, i], stays[4, i]
        log_mu = _predicted(model.rate, u, start, j)
        log_alpha = _predicted(model.shape, u, start, j)
        if math.isnan(log_mu) or math.isnan(log_alpha):
            return -np.inf
        shape = stay_families.shape_of(model.family, log_alpha)
        for k in range(size):
            local.rows[0, k] = local.rows[1, k] = 0.0
        _add_derivatives(model.rate, u, slot, start, j, local.rows[0], 1.0)
        _add_derivatives(model.shape, u, slot, start, j, local.rows[1], 1.0)
        if shift is None:
            total += _plain_stay(local, size, log_mu, shape, d, censoring, stays[5, i])
        else:
            left = censoring & LEFT_CENSORED
            if (
                log_mu != filled[0]
                or shape.value != filled[1]
                or left != filled[2]
                or d > filled[3]
            ):
                _fill_odds(local.odds, log_mu, shape, d, left)
                filled = (log_mu, shape.value, left, d)
            total += _shifted_stay(shift, u, slot, local, size, (start, j, d, censoring))
    return total if total > -np.inf else -np.inf
