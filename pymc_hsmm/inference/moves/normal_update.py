"""The paper's subsampled Gibbs update of Normal means and variances, on plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from pymc_hsmm.kernels.sums import subset_sums


class Cells:
    """Observations grouped by the (mean, variance) pair that they inform.

    `mean_at` and `variance_at` (state, observation) index the packed means and variances. A
    pack ends with constants, which have no prior and are not updated.
    """

    def __init__(self, step: np.ndarray, mean_at: np.ndarray, variance_at: np.ndarray) -> None:
        width = variance_at.max(initial=0) + 1
        pairs, cell = np.unique(mean_at * width + variance_at, return_inverse=True)
        self.cell = np.ascontiguousarray(cell.reshape(mean_at.shape), "int32")
        self.mean, self.variance = np.divmod(pairs, width)
        self.step = np.array(step, "int64")

    def residuals(self, path: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each observation less the average of its cell."""
        cell = self.cell[path[self.step], np.arange(y.size)]
        return y - (np.bincount(cell, y) / np.maximum(np.bincount(cell), 1))[cell]

    def log_density(
        self,
        path: np.ndarray,
        data: Sequence[np.ndarray],
        values: tuple[np.ndarray, np.ndarray],
        priors: list[Any],
    ) -> float:
        """Return the density that `update` keeps at a rate of 1, up to a constant."""
        (y, weight), (means, variances), (centre, sd, shape, scale) = data, values, priors
        cell = self.cell[path[self.step], np.arange(y.size)]
        mean, variance = means[self.mean[cell]], variances[self.variance[cell]]
        squares = (weight * (y - mean) ** 2 / variance).sum() + (
            ((means[: sd.size] - centre) / sd) ** 2
        ).sum()
        own = variances[: scale.size]
        return (
            -(squares + np.log(variance).sum()) / 2
            - ((shape + 1) * np.log(own) + scale / own).sum()
        )

    def update(
        self,
        rng: np.random.Generator,
        path: np.ndarray,
        data: Sequence[np.ndarray],
        current: tuple[np.ndarray, np.ndarray],
        priors: list[Any],
        rate: float,
        floor: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the means, then the variances given those means, from one random subset.

        `data` is (y, weight); `priors` the means' centre and sd, and the variances' shape and
        scale. The variances stay above their `floor`. The constants come back unchanged.
        """
        (means, variances), (centre, sd, shape, scale) = current, priors
        n_keep = min(max(round(rate * self.step.size), 1), self.step.size)
        seed = int(rng.random() * 2**32)
        count, first, second = subset_sums(
            *data, self.step, path, self.cell, means[self.mean], n_keep, seed
        )
        precision = 1 / variances[self.variance]
        total = np.bincount(self.mean, count * precision, means.size)[: sd.size] + sd**-2
        pull = np.bincount(self.mean, first * precision, means.size)[: sd.size]
        pull = pull + (centre - means[: sd.size]) * sd**-2
        move = np.zeros(means.size)
        move[: sd.size] = (pull + rng.standard_normal(sd.size) * np.sqrt(total)) / total

        shift = move[self.mean]
        squares = np.maximum(second - shift * (2 * first - shift * count), 0)
        shape = shape + np.bincount(self.variance, count, variances.size)[: scale.size] / 2
        scale = scale + np.bincount(self.variance, squares, variances.size)[: scale.size] / 2
        variances = variances.copy()
        variances[: scale.size] = scale / np.maximum(rng.standard_gamma(shape), 1e-250)
        for i in np.flatnonzero(variances[: scale.size] < floor):
            limit = scale[i] / np.broadcast_to(floor, scale.shape)[i]
            variances[i] = scale[i] / gamma_below(rng, shape[i], limit)
        return means + move, variances


def gamma_below(rng: np.random.Generator, shape: float, limit: float) -> float:
    """Draw a standard gamma variable, given that it is below a limit."""
    mass = special.gammainc(shape, limit)
    if mass > 1e-100 or shape <= limit + 1:
        return min(special.gammaincinv(shape, (1 - rng.random()) * mass), limit)
    while True:  # so far in the tail, the density is close to a power, which is its envelope
        share = (1 - rng.random()) ** (1 / (shape - limit))
        if -rng.standard_exponential() < limit * (np.log(share) + 1 - share):
            return limit * share
