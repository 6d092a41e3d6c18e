"""The mixture from which a tempered chain proposes its jumps between modes."""

import numpy as np

from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.modes import ModeSearch
from pymc_hsmm.inference.moves.mode_jumps import NO_MODES, Mixture

DEPTH = 12.0  # a mode that is lower than the best by more than this in log density is left out


def mixture_above(marginal: MarginalDensity, point: Point, vectors: np.ndarray) -> Mixture:
    """Climb from each vector, and weigh the modes by the square roots of their Laplace masses.

    The masses themselves would slight a mode that the other parameters, at `point`, disfavour.
    """
    search = ModeSearch(marginal, point)
    for x in [search.start, *vectors]:
        search.add(x, DEPTH, distinct_labels=False)
    modes = [mode for mode in search.found if mode.logp > search.found[0].logp - DEPTH]
    if len(modes) < 2:
        return NO_MODES
    roots = np.array([mode.root for mode in modes])
    masses = np.array([mode.logp for mode in modes]) + np.linalg.slogdet(roots)[1]
    weights = np.exp((masses - masses.max()) / 2)
    return Mixture(np.array([mode.x for mode in modes]), roots, weights / weights.sum())
