"""How quiet a state can be, as far as a column of readings shows."""

from typing import NamedTuple

import numpy as np

_BLOCK = 10  # changes in a row, over which a local spread is taken
_SHORTEST_STUCK = 8


class Spread(NamedTuple):
    """Standard deviations: of the `whole` column, and one below that of any state, `quiet`.

    `floor` is 0 unless repeated values could draw a state's spread down to nothing.
    """

    whole: float
    quiet: float
    floor: float


def stuck_stretch(y: np.ndarray) -> tuple[int, int] | None:
    """Return the start and length of the longest run of one value, unless chance explains it."""
    rows = np.flatnonzero(~np.isnan(y))
    repeats = np.diff(y[rows]) == 0
    edges = np.flatnonzero(np.diff(np.r_[0, repeats, 0])).reshape(-1, 2)
    if edges.size == 0:
        return None
    first, last = edges[np.diff(edges).argmax()]
    # The other runs that are short say how often this sensor repeats itself when it works.
    runs = np.diff(edges).ravel()
    long = runs[runs >= max(_SHORTEST_STUCK, runs.max() / 4)].sum()
    chance = (repeats.sum() - long + 1) / (repeats.size - long + 2)
    if last - first < _SHORTEST_STUCK or (last - first) * np.log(chance) > np.log(1e-6 / rows.size):
        return None
    return int(rows[first]), int(rows[last] - rows[first] + 1)


def spread_of(y: np.ndarray) -> Spread:
    """Measure a column. Each figure is in proportion to its scale."""
    seen = y[~np.isnan(y)]
    values, counts = np.unique(seen, return_counts=True)
    if values.size < 2:
        size = abs(values[0]) if values.size and values[0] else 1.0
        return Spread(size, 0.01 * size, 0.01 * size if seen.size > 1 else 0.0)
    changes = np.abs(np.diff(seen))
    changes = changes[changes > 0]
    # If a state has a hundredth of the steps, this many of the changes are as small as its own.
    quiet = np.sort(changes)[min(max(2, changes.size // 100), changes.size - 1)]
    gaps, commonest = np.diff(values), counts.argmax()
    resolution = min(np.median(gaps), gaps[max(commonest - 1, 0) : commonest + 1].min(), quiet)
    # Narrower than this, a Normal would give one rounded value a probability above 1.
    floor = resolution / np.sqrt(2 * np.pi)
    if stuck := stuck_stretch(y):
        blocks = np.array_split(changes, max(changes.size // _BLOCK, 1))
        calmest = min(np.sqrt((block**2).mean() / 2) for block in blocks)
        floor = max(floor, min(calmest / 2, 4 * quiet))
    collapses = counts.max() > 2 and quiet / np.sqrt(counts.max()) < floor
    return Spread(seen.std(), quiet, floor if stuck or collapses else 0.0)


def spreads_of(y: np.ndarray) -> Spread:
    """Measure (time,) values, or each column of (time, column) ones."""
    found = np.array([spread_of(column) for column in y.reshape(len(y), -1).T])
    return Spread(*found.T.reshape(3, *y.shape[1:]))
