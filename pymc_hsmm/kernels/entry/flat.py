"""The kernels with plain arrays in and out, as a PyTensor graph calls them."""

from typing import Any

import numpy as np

from pymc_hsmm.kernels.entry.backward import FINE, TABLE_TOO_SHORT
from pymc_hsmm.kernels.entry.paths import PathDraw, draw_path
from pymc_hsmm.kernels.entry.smoothing import Expectations, smooth
from pymc_hsmm.kernels.entry.walk import walk
from pymc_hsmm.kernels.support.jit import compiled
from pymc_hsmm.kernels.tables import Tables


@compiled
def as_gradient(out: Expectations) -> tuple[Any, ...]:
    """Return the marginal log-likelihood, and its derivative in each real array of `Tables`."""
    if out.status == TABLE_TOO_SHORT:
        raise ValueError("The table of durations must reach as far as the longest sequence.")
    return (
        np.asarray(out.loglik.sum() if out.status == FINE else -np.inf),
        out.emission,
        out.log_init,
        out.log_jump,
        out.log_mu,
        out.log_alpha,
        out.log_pmf,
        out.log_survival,
        out.first,
        out.shift,
    )


@compiled
def as_path(drawn: PathDraw) -> np.ndarray:
    """Return the path of a draw, or raise if there is none."""
    if drawn.n_stays == 0:
        raise ValueError("No path fits the known states, `P` and the support of `duration_dist`.")
    return drawn.path


@compiled
def loglik_and_gradient(*arrays: Any) -> tuple[Any, ...]:
    """Run forward-backward for `as_gradient`."""
    return as_gradient(smooth(Tables(*arrays)))


@compiled
def prior_path(seed: np.ndarray, *arrays: Any) -> np.ndarray:
    """Draw a path from the prior."""
    return walk(Tables(*arrays), seed[()])


@compiled
def conditioned_path(seed: np.ndarray, *arrays: Any) -> np.ndarray:
    """Draw a path given the evidence."""
    return as_path(draw_path(Tables(*arrays), np.bool_(False), seed[()]))
