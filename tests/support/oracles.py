"""Slow, plain references that share no code with the package."""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import log_expit, logsumexp


def zero_truncated(mu, alpha=np.inf):
    """Return law(t, j, d) -> log pmf for (time, state) rates, from SciPy."""
    mu = np.atleast_2d(mu)
    alpha = np.broadcast_to(alpha, mu.shape)

    def law(t, j, d):
        row = min(t, len(mu) - 1)
        m, a = mu[row, j], alpha[row, j]
        if np.isinf(a):
            return stats.poisson.logpmf(d, m) - np.log(-np.expm1(-m))
        return stats.nbinom.logpmf(d, a, a / (a + m)) - np.log(-np.expm1(-a * np.log1p(m / a)))

    return law


def discrete_gamma(mu, alpha, support=3000):
    """Return law(t, j, d) for SciPy's gamma density, normalised over 1 to `support`."""
    mu = np.atleast_2d(mu)
    alpha = np.broadcast_to(alpha, mu.shape)

    def law(t, j, d):
        row = min(t, len(mu) - 1)
        shape, scale = alpha[row, j], mu[row, j] / alpha[row, j]
        everywhere = stats.gamma.logpdf(np.arange(1, support + 1), shape, scale=scale)
        return stats.gamma.logpdf(d, shape, scale=scale) - logsumexp(everywhere)

    return law


def stays_of(path):
    """Return (start, length, state) for each run of a path."""
    start = 0
    for state, run in itertools.groupby(path):
        length = len(list(run))
        yield start, length, state
        start += length


def log(values):
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(values, dtype=float))


@dataclass
class Reference:
    """A hidden semi-Markov model, scored straight from its definition."""

    emission: np.ndarray  # (time, state)
    init: np.ndarray
    P: np.ndarray
    law: object
    lengths: tuple = ()
    right_censored: bool = True
    left_censored: bool = False
    support: int = 3000
    _laws: dict = field(default_factory=dict)

    def __post_init__(self):
        self.n_steps, self.n_states = self.emission.shape
        self.bounds = np.r_[0, np.cumsum(self.lengths or [self.n_steps])]
        self.log_jump = log(np.broadcast_to(self.P, (self.n_steps, self.n_states, self.n_states)))

    def stay(self, t, j, first, last):
        """Log probability of being seen for 1, 2, ... steps."""
        key = t, j, first and self.left_censored, last and self.right_censored
        if key not in self._laws:
            table = self.law(t, j, np.arange(1, self.support + 1))
            if key[2]:
                table = np.logaddexp.accumulate(table[::-1])[::-1]
                table = table - logsumexp(table)
            if key[3]:
                table = np.logaddexp.accumulate(table[::-1])[::-1]
            self._laws[key] = table
        return self._laws[key]

    def prior(self, path):
        total = 0.0
        for begin, end in itertools.pairwise(self.bounds):
            for start, d, j in stays_of(path[begin:end]):
                t = begin + start
                total += self.log_jump[t, path[t - 1], j] if start else log(self.init[j])
                total += self.stay(t, j, start == 0, t + d == end)[d - 1]
        return total

    def enumerate(self):
        """Return every path and its joint log density."""
        paths = np.array(list(itertools.product(range(self.n_states), repeat=self.n_steps)))
        emitted = self.emission[np.arange(self.n_steps), paths].sum(axis=1)
        return paths, emitted + [self.prior(path) for path in paths]

    def loglik(self):
        return logsumexp(self.enumerate()[1])

    def marginals(self):
        paths, joint = self.enumerate()
        weights = np.exp(joint - logsumexp(joint))
        return np.stack([weights @ (paths == j) for j in range(self.n_states)], axis=1)

    def plain_loglik(self, reduce=logsumexp):
        """The uncapped quadratic recursion, for series too long to enumerate."""
        total = 0.0
        for begin, end in itertools.pairwise(self.bounds):
            after = np.zeros((end, self.n_states))
            for t in range(end - 1, begin - 1, -1):
                start = np.empty(self.n_states)
                for j in range(self.n_states):
                    terms = self.stay(t, j, t == begin, False)[: end - t].copy()
                    terms[-1] = self.stay(t, j, t == begin, True)[end - t - 1]
                    start[j] = reduce(terms + np.cumsum(self.emission[t:end, j]) + after[t:end, j])
                self._laws.clear()
                if t > begin:
                    after[t - 1] = reduce(self.log_jump[t] + start, axis=1)
            total += reduce(log(self.init) + start)
        return total


@dataclass
class Shifted(Reference):
    """The same with a (time, state) `shift` of the logit of each chance of leaving."""

    shift: np.ndarray = None

    def stay(self, t, j, first, last):
        key = "shifted", t, j, first and self.left_censored, last
        if key not in self._laws:
            room = self.n_steps - t
            pmf = Reference.stay(self, t, j, first, False)[: room - 1]
            rest = Reference.stay(self, t, j, first, True)[1:room]
            with np.errstate(invalid="ignore"):
                logit = np.where(rest > -np.inf, pmf - rest, np.inf) + self.shift[t + 1 :, j]
            survival = np.r_[0, np.cumsum(log_expit(-logit))]
            self._laws[key] = survival if last else survival + np.r_[log_expit(logit), 0]
        return self._laws[key]


def assert_frequencies(drawn, paths, joint):
    """Chi-square test of drawn paths against their exact probabilities."""
    expected = len(drawn) * np.exp(joint - logsumexp(joint))
    radix = (paths.max() + 1) ** np.arange(paths.shape[1])[::-1]
    counts = np.bincount(np.asarray(drawn) @ radix, minlength=len(paths))
    assert counts[np.isneginf(joint)].sum() == 0
    common = expected >= 5
    counts = np.r_[counts[common], counts[~common].sum()]
    expected = np.r_[expected[common], expected[~common].sum()]
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert stats.chi2.sf(statistic, max(len(counts) - 1, 1)) > 1e-4


def finite_difference(function, point, step=1e-5):
    """Central differences of a scalar function of one array."""
    point = np.asarray(point, dtype=float)
    gradient = np.zeros(point.shape)
    for index in np.ndindex(point.shape):
        nudge = np.zeros(point.shape)
        nudge[index] = step
        gradient[index] = (function(point + nudge) - function(point - nudge)) / (2 * step)
    return gradient
