"""The share of the readings that `EmissionStep` uses, unless it is told."""

import numpy as np

from pymc_hsmm.inference.moves.normal_update import Cells
from pymc_hsmm.screening.autocorrelation import matching_rate


def automatic_rate(psi: float, path: np.ndarray, cells: Cells) -> float:
    """Return the rate of `subsample="auto"`, which keeps about ten observations per cell."""
    if psi < 2 / np.sqrt(path.size):  # within two standard errors of no correlation at all
        return 1.0
    stay = path.size / (1 + np.count_nonzero(path[1:] != path[:-1]))
    rate = max(matching_rate(psi, stay), 10 * cells.mean.size / max(cells.step.size, 1))
    return rounded_up(rate)


def rounded_up(rate: float) -> float:
    """Noise in the estimate should not cost exactness."""
    return 1.0 if rate > 0.97 else rate
