"""Sufficient statistics of Normal observations, over a random subset."""

import numpy as np

from pymc_hsmm.kernels.support.jit import compiled


@compiled
def subset_sums(
    y: np.ndarray,
    weight: np.ndarray,
    step: np.ndarray,
    path: np.ndarray,
    cell: np.ndarray,
    centre: np.ndarray,
    n_keep: int,
    seed: int,
) -> np.ndarray:
    """Sum w, w (y - centre) and w (y - centre)^2 over `n_keep` random observations, as (3, cell).

    Observation i belongs to `cell[path[step[i]], i]`. The caller guarantees that the values of
    `cell` index `centre`; the rest is checked here.
    """
    if not y.size == weight.size == step.size == cell.shape[1] or (
        y.size and step.max() >= path.size
    ):
        raise ValueError("The length of the data changed after this step was built.")
    if path.min() < 0 or path.max() >= cell.shape[0]:
        raise ValueError("The path holds a label that is not a state.")
    sums = np.zeros((3, centre.size))
    order = np.arange(y.size)
    if n_keep < y.size:
        np.random.seed(seed)
        for i in range(n_keep):  # Fisher-Yates, stopped early
            other = i + int(np.random.random() * (y.size - i))
            order[i], order[other] = order[other], order[i]
    for i in order[:n_keep]:
        c = cell[path[step[i]], i]
        residual = y[i] - centre[c]
        sums[0, c] += weight[i]
        sums[1, c] += weight[i] * residual
        sums[2, c] += weight[i] * residual * residual
    return sums
