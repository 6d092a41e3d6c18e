"""Tail sums of a tabulated law, in log space."""

import math

import numpy as np

from pymc_hsmm.kernels.entry.backward import log_add
from pymc_hsmm.kernels.support.jit import compiled


@compiled
def log_tails(terms: np.ndarray) -> np.ndarray:
    """Return log(sum(exp(terms[i, j, d:]))) for every i, j and d."""
    tails = np.empty(terms.shape)
    for i, j in np.ndindex(terms.shape[:2]):
        running = -np.inf
        for d in range(terms.shape[2] - 1, -1, -1):
            running = log_add(running, terms[i, j, d])
            tails[i, j, d] = running
    return tails


@compiled
def log_tails_gradient(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the derivative of sum(weights * log_tails(terms)) in `terms`."""
    if weights.shape != terms.shape:
        raise ValueError("Every tail needs one weight.")
    tails, gradient = log_tails(terms), np.zeros(terms.shape)
    for i, j in np.ndindex(terms.shape[:2]):
        carried = 0.0
        for d in range(terms.shape[2]):
            if tails[i, j, d] == -np.inf:
                break
            if d > 0:
                carried *= math.exp(tails[i, j, d] - tails[i, j, d - 1])
            carried += weights[i, j, d]
            gradient[i, j, d] = carried * math.exp(terms[i, j, d] - tails[i, j, d])
    return gradient
