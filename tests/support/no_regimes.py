"""Simulated hourly series that have no regimes, of many kinds."""

import numpy as np
from scipy.signal import fftconvolve, lfilter


def ar(rng, n, *weights, shocks=None):
    shocks = rng.normal(size=n + 500) if shocks is None else shocks
    x = lfilter([1], np.r_[1, -np.array(weights)], shocks)[-n:]
    return x / x.std()


def rho(rng):
    return 1 - 10 ** rng.uniform(-2, -0.3)


def day(n, rng):
    return np.sin(2 * np.pi * np.arange(n) / 24 + rng.uniform(0, 6))


def long_memory(rng, n):
    k = np.arange(1, 2 * n)
    return fftconvolve(rng.normal(size=2 * n), np.r_[1, np.cumprod((k - 0.55) / k)])[n : 2 * n]


def spiked(rng, n):
    return ar(rng, n, rho(rng)) + 6 * (rng.random(n) < 0.01) * rng.normal(size=n)


def stuck(rng, n):
    y, start = ar(rng, n, rho(rng)), rng.integers(n - 40)
    y[start : start + 40] = y[start]
    return y


def interpolated(rng, n):
    kept = np.flatnonzero((np.arange(n) + rng.integers(300)) % 300 >= 30)
    return np.interp(np.arange(n), kept, ar(rng, n, rho(rng))[kept])


KINDS = {
    "white": lambda rng, n: rng.normal(size=n),
    "ar1": lambda rng, n: ar(rng, n, rho(rng)),
    "ar2": lambda rng, n: ar(rng, n, 1.5, -rng.uniform(0.52, 0.8)),
    "student shocks": lambda rng, n: ar(rng, n, rho(rng), shocks=rng.standard_t(3, n + 500)),
    "skewed shocks": lambda rng, n: ar(rng, n, rho(rng), shocks=rng.exponential(size=n + 500)),
    "sensor noise": lambda rng, n: ar(rng, n, 0.98) + rng.uniform(0.2, 1) * rng.normal(size=n),
    "spikes": spiked,
    "random walk": lambda rng, n: rng.normal(size=n).cumsum(),
    "long memory": long_memory,
    "trend": lambda rng, n: ar(rng, n, rho(rng)) + np.linspace(0, rng.uniform(2, 10), n),
    "season": lambda rng, n: ar(rng, n, 0.8) + 4 * np.sin(np.linspace(0, rng.uniform(3, 9), n)),
    "daily cycle": lambda rng, n: ar(rng, n, rho(rng)) + rng.uniform(1, 4) * day(n, rng),
    "daylight": lambda rng, n: ar(rng, n, 0.7) + 6 * np.maximum(day(n, rng), 0),
    "noisy by day": lambda rng, n: np.exp(0.7 * day(n, rng)) * rng.normal(size=n),
    "lognormal": lambda rng, n: np.exp(rng.uniform(0.4, 1) * ar(rng, n, rho(rng))),
    "rounded": lambda rng, n: (3 * ar(rng, n, 0.9)).round(),
    "counts": lambda rng, n: 1.0 * rng.poisson(np.exp(1.5 + 0.6 * ar(rng, n, rho(rng)))),
    "detection limit": lambda rng, n: np.maximum(ar(rng, n, rho(rng)), rng.uniform(-1, 0)),
    "slow and rounded": lambda rng, n: (5 * ar(rng, n, 0.995)).round(),
    "stuck": stuck,
    "interpolated": interpolated,
    "gaps": lambda rng, n: np.where(ar(rng, n, 0.8) > 1, np.nan, ar(rng, n, 0.95)),
}
