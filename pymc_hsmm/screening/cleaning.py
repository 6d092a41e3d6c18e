"""What sensors and data managers do to a series, which would pass for regimes."""

import numpy as np
from scipy.ndimage import binary_opening, median_filter
from scipy.special import ndtr, ndtri

from pymc_hsmm.screening.spreads import stuck_stretch

_SPIKE = 8.0  # typical changes of the neighbourhood
_STRAIGHT = 4  # equal changes in a row
_REPEATS = 0.05  # the share of readings equal to the last, from which their order matters
_SWEEPS = 150


def untied(y: np.ndarray) -> np.ndarray:
    """Spread equal values over their rounding, or one would make a state without variance."""
    values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
    gaps = np.diff(values)
    width = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    return y + ((counts > 1) * width)[place] * np.random.default_rng(0).uniform(-0.5, 0.5, y.size)


def _latent(y: np.ndarray) -> np.ndarray:
    """Draw Normal scores that keep the order of `y`, as an AR(1) process would, by Gibbs sweeps.

    Independent draws would turn each stretch at a detection limit, or on one rounded value, into a
    state of white noise.
    """
    _, place, counts = np.unique(y, return_inverse=True, return_counts=True)
    edges, rng = np.r_[0.5, 0.5 + counts.cumsum()] / (y.size + 1), np.random.default_rng(0)
    low, high = ndtri(edges)[[place, place + 1]]
    z = ndtri(edges[place] + np.diff(edges)[place] * rng.random(y.size))
    tied = 1 + np.flatnonzero(counts[place[1:-1]] > 1)
    for at in [tied[tied % 2 == 0], tied[tied % 2 == 1]] * _SWEEPS:
        rho = z[1:] @ z[:-1] / (z @ z)
        sd = np.sqrt(np.mean((z[1:] - rho * z[:-1]) ** 2) / (1 + rho**2))
        mean = rho * (z[at - 1] + z[at + 1]) / (1 + rho**2)
        below, above = ndtr((low[at] - mean) / sd), ndtr((high[at] - mean) / sd)
        drawn = mean + sd * ndtri(below + (above - below) * rng.random(at.size))
        z[at] = np.clip(drawn, low[at], high[at])
    return z


def _without_spikes(y: np.ndarray) -> np.ndarray:
    """A lone wild reading gives two large shocks in a row, which would pass for a stay."""
    middle = median_filter(y, 3, mode="mirror")
    usual = median_filter(np.abs(np.diff(y, prepend=y[1])), 25, mode="mirror")
    return np.where((np.abs(y - middle) > _SPIKE * usual) & (usual > 0), np.nan, y)


def _without_fillings(y: np.ndarray) -> np.ndarray:
    """Blank straight lines across gaps, and stretches stuck at a value that is otherwise rare."""
    y, changes = y.copy(), np.diff(y)
    if np.unique(y).size > y.size / 2:
        straight = (np.abs(np.diff(changes)) < 1e-3 * np.median(np.abs(changes))) & (
            changes[1:] != 0
        )
        y[1:-1][binary_opening(straight, np.ones(_STRAIGHT - 1))] = np.nan
    while stuck := stuck_stretch(y):
        start, length = stuck
        if (y == y[start]).sum() > 1.2 * length:
            break
        y[start + 1 : start + length] = np.nan
    return y


def cleaned(y: np.ndarray) -> np.ndarray:
    """Return a column with NaN for what was not measured, and with no two values equal."""
    y, seen = y.copy(), ~np.isnan(y)
    y[seen] = _without_fillings(y[seen])
    own = y[seen := ~np.isnan(y)]
    values, counts = np.unique(own, return_counts=True)
    if values.size < 2:
        return np.nan * y
    coarse = counts.max() > 0.1 * own.size or np.mean(np.diff(own) == 0) > _REPEATS
    # Scores would close a gap between two bodies of values, which is the best sign of regimes.
    gaps, inside = np.diff(values), np.abs(counts.cumsum()[:-1] / own.size - 0.5) < 0.47
    coarse &= not (inside & (gaps > max(2.5 * np.median(gaps), 0.7 * own.std()))).any()
    y[seen] = _without_spikes(_latent(own) if coarse else untied(own))
    return y
