"""The kernels with plain arrays in and out, as a PyTensor graph calls them."""

from typing import Any

import numpy as np

from pymc_hsmm.kernels.entry.flat import as_gradient, as_path
from pymc_hsmm.kernels.hazard.paths import draw_path, walk
from pymc_hsmm.kernels.hazard.smoothing import smooth
from pymc_hsmm.kernels.support.jit import compiled
from pymc_hsmm.kernels.tables import Tables


@compiled
def loglik_and_gradient(*arrays: Any) -> tuple[Any, ...]:
    """Return the marginal log-likelihood, and its derivative in each real array of `Tables`."""
    return as_gradient(smooth(Tables(*arrays), np.bool_(True)))


@compiled
def prior_path(seed: np.ndarray, *arrays: Any) -> np.ndarray:
    """Draw a path from the prior."""
    return walk(Tables(*arrays), seed[()])


@compiled
def conditioned_path(seed: np.ndarray, *arrays: Any) -> np.ndarray:
    """Draw a path given the evidence."""
    return as_path(draw_path(Tables(*arrays), np.bool_(False), seed[()]))
