"""A path as a list of stays."""

from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.support.jit import compiled, helper
from pymc_hsmm.kernels.tables import check_lengths

_STRIDE = 32

BOTH_CENSORED = LEFT_CENSORED | RIGHT_CENSORED


class Stays(NamedTuple):
    """The rows of `find_stays` by name: arrays or tensors with one entry for each stay."""

    start: Any
    state: Any
    length: Any
    previous: Any
    censoring: Any

    @classmethod
    @uninterrupted
    def of(cls, path: np.ndarray, lengths: np.ndarray, censoring: int = 0) -> "Stays":
        """List the stays of a path."""
        return cls(*find_stays(path, lengths, np.array(censoring)))

    def where(self, chosen: np.ndarray) -> "Stays":
        """Keep some of the stays."""
        return Stays(*(field[chosen] for field in self))


@helper
def _changes(path: np.ndarray, begin: int, end: int, starts: np.ndarray, n_found: int) -> int:
    for low in range(begin + 1, end, _STRIDE):
        here, before = path[low : min(low + _STRIDE, end)], path[low - 1 :]
        differs = 0
        for i in range(here.size):  # vectorises, and most strides hold no change
            differs |= here[i] ^ before[i]
        for i in range(here.size if differs else 0):
            if here[i] != before[i]:
                starts[n_found] = low + i
                n_found += 1
    return n_found


@compiled
def find_stays(path: np.ndarray, lengths: np.ndarray, censoring: np.ndarray) -> np.ndarray:
    """Return the start, state, duration, previous state and censoring of each stay, as (5, stay).

    The previous state of a sequence's first stay is -1. The 0-d `censoring` holds the bits that
    apply to first and last stays.
    """
    check_lengths(lengths, path.size)
    starts = np.empty(path.size + 1, np.int64)
    n_stays = begin = 0
    for length in lengths:
        starts[n_stays] = begin
        n_stays = _changes(path, begin, begin + length, starts, n_stays + 1)
        begin += length
    starts[n_stays] = path.size
    stays = np.zeros((5, n_stays), np.int64)
    sequence = end = 0
    for i in range(n_stays):
        start = starts[i]
        stays[0, i], stays[1, i], stays[2, i] = start, path[start], starts[i + 1] - start
        if start == end:
            end += lengths[sequence]
            sequence += 1
            stays[3, i], stays[4, i] = -1, censoring[()] & LEFT_CENSORED
        else:
            stays[3, i] = path[start - 1]
        if starts[i + 1] == end:
            stays[4, i] |= censoring[()] & RIGHT_CENSORED
    return stays
