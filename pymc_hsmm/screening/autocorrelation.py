"""The autocorrelation inside stays, and the subsampling rate that allows for it."""

import numpy as np


def variance_inflation(psi: float, stay: float) -> float:
    """Return V: how much AR(1) noise, restarted every `stay` steps, widens a mean's variance."""
    return (1 + psi) / (1 - psi) - 2 * psi * (1 - psi**stay) / (stay * (1 - psi) ** 2)


def matching_rate(psi: float, stay: float) -> float:
    """Return the subsampling rate that widens a mean's variance as much as the noise does."""
    return min(2 / (1 + variance_inflation(float(np.clip(psi, 0, 0.9999)), stay)), 1.0)


def within_stay_correlation(series: np.ndarray, path: np.ndarray, lengths: np.ndarray) -> float:
    """Return the largest lag-one correlation inside stays among (time, column) values."""
    inside = path[1:] == path[:-1]
    inside[lengths.cumsum()[:-1] - 1] = False
    result = 0.0
    for y in series.T:
        seen = ~np.isnan(y)
        count = np.maximum(np.bincount(path, seen), 1)
        y = np.where(seen, y, 0)
        z = (y - (np.bincount(path, y) / count)[path]) * seen
        z /= np.sqrt(np.maximum(np.bincount(path, z * z) / count, 1e-300))[path]
        pairs = inside & seen[1:] & seen[:-1]
        now, before = z[1:][pairs], z[:-1][pairs]
        if (spread := np.sqrt((now * now).sum() * (before * before).sum())) > 0:
            result = max(result, (now * before).sum() / spread)
    return result
