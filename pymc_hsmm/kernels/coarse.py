"""Time in bins of several steps, for rough answers on very long stays.

With a wide duration law, the kernels' cost per step grows with the length of the stays. A start
value or a verdict need not place each switch to the step. No posterior draw uses this.
"""

from typing import NamedTuple

import numpy as np

from pymc_hsmm.kernels.stays import Stays

BINS_PER_STAY = 50


class Bins(NamedTuple):
    """Each bin's `first` step and `size`, and the `lengths` of the sequences in bins."""

    first: np.ndarray
    size: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, lengths: np.ndarray, width: int) -> "Bins":
        """No bin reaches into the next sequence."""
        ends = lengths.cumsum()
        firsts = [np.arange(end - n, end, width) for end, n in zip(ends, lengths, strict=True)]
        first = np.concatenate(firsts)
        return cls(first, np.diff(first, append=ends[-1]), -(-lengths // width))

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """Add up (..., time) values within each bin."""
        return np.add.reduceat(rows, self.first, axis=-1)

    def means(self, rows: np.ndarray) -> np.ndarray:
        return self.sums(rows) / self.size

    def first_seen(self, y: np.ndarray) -> np.ndarray:
        """Return each bin's first value that is not NaN, if it has one."""
        at = np.where(np.isnan(y), y.size, np.arange(y.size))
        return np.append(y, np.nan)[np.minimum.reduceat(at, self.first)]


def widest(stays: Stays) -> int:
    """Return the width at which each state's typical stay still has `BINS_PER_STAY`."""
    typical = [np.median(stays.length[stays.state == j]) for j in np.unique(stays.state)]
    return max(int(min(typical, default=0) // BINS_PER_STAY), 1)
