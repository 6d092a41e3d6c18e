"""One column as the rough fits read it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels.entry import walk
from pymc_hsmm.spec.options import DRIFT_WINDOW


def standard_error(terms: np.ndarray, n_blocks: int = 20) -> float:
    """Return that of a sum of terms in time order, from blocks that are nearly independent."""
    sums = [block.sum() for block in np.array_split(terms, min(n_blocks, terms.size))]
    return float(np.std(sums, ddof=1) * np.sqrt(len(sums))) if len(sums) > 1 else 0.0


@uninterrupted
def baseline(y: np.ndarray, lengths: ArrayLike) -> np.ndarray:
    """Return the fading mean of each value's predecessors in its sequence, or NaN without any."""
    opens = np.isin(np.arange(len(y)), np.cumsum(lengths)).astype("int64")
    columns = np.array(y.reshape(len(y), -1), float, order="C")
    return walk.baseline(columns, opens, np.array(DRIFT_WINDOW)).reshape(y.shape)


class Series(NamedTuple):
    """The values seen, at their `steps`. Each that `opens` a stretch has no past, and no score."""

    z: np.ndarray
    steps: np.ndarray
    opens: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, lengths: ArrayLike) -> "Series":
        """Standardise, and cut between sequences and at gaps well beyond the usual spacing."""
        steps = np.flatnonzero(~np.isnan(y))
        sequence = np.searchsorted(np.cumsum(lengths), steps, side="right")
        spacing = np.diff(steps, prepend=steps[:1] - 1)
        opens = (np.diff(sequence, prepend=-1) > 0) | (spacing > 2 * np.median(spacing) + 1)
        return cls((y[steps] - y[steps].mean()) / (y[steps].std() or 1), steps, opens)

    @property
    def n_scored(self) -> int:
        return int((~self.opens).sum())

    def head(self, n: int) -> "Series":
        return Series(*(x[:n] for x in self))

    def tail(self, n: int) -> "Series":
        z, steps, opens = (x[-n:] for x in self)
        return Series(z, steps, opens | (steps == steps[0]))

    def lags(self, order: int) -> np.ndarray:
        """Return (lag, time) earlier values. Before a stretch, its first value stands in."""
        rows = np.arange(self.z.size)
        opening = np.maximum.accumulate(rows * self.opens)
        return self.z[np.maximum(rows - 1 - np.arange(order)[:, None], opening)]
