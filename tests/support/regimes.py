"""Simulated series with known regimes, in plain NumPy."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def noise(rng, n, rho=0.0):
    """Stationary AR(1) noise with a variance of 1."""
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 100))[100:]


def path(rng, n, means, shape=4.0, cyclic=False):
    """Stays of these mean lengths, rounded from a gamma distribution."""
    k, steps = len(means), []
    state = rng.choice(k, p=np.divide(means, np.sum(means)))
    while len(steps) < n:
        steps += [state] * max(round(rng.gamma(shape, means[state] / shape)), 1)
        state = (state + (1 if cyclic else rng.integers(1, max(k, 2)))) % k
    return np.array(steps[:n])


def summers(rng, shares, offsets=0.0, scales=1.0, gap=3.0, rho=0.0, n=300, cycle=50):
    """A sequence for each share of a high regime, read by a sensor with an offset and a scale."""
    frames = []
    for year, (share, offset, scale) in enumerate(np.broadcast(shares, offsets, scales), 2011):
        z = path(rng, n, [cycle * (1 - share), cycle * share]) if share else np.zeros(n, int)
        y = offset + scale * (gap * z + noise(rng, n, rho))
        time = pd.date_range(f"{year}-06-01", periods=n, freq="h", name="time")
        frames.append(pd.DataFrame({"year": year, "y": y, "truth": z}, time))
    return pd.concat(frames)
