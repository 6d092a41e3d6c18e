"""The mixtures from which a tempered chain proposes its jumps between modes."""

from collections.abc import Sequence

import numpy as np

from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.modes import DEPTH, ModeSearch
from pymc_hsmm.inference.moves.mode_jumps import Mixture

FLATTENING = 3.0  # the weights are this root of the modes' masses


def mixtures_above(
    marginal: MarginalDensity, point: Point, vectors: np.ndarray, blocks: Sequence[np.ndarray]
) -> list[Mixture]:
    """Climb from each vector. Return the modes' mixture for all coordinates, and for each block.

    The states' coefficients have modes of their own, which combine in more ways than can be found.
    The Laplace masses are flattened, since they hold only for the other parameters at `point`.
    """
    search = ModeSearch(marginal, point)
    for x in [search.start, *vectors]:
        search.add(x, distinct_labels=False)
    modes = [mode for mode in search.found if mode.logp > search.found[0].logp - DEPTH]
    if len(modes) < 2:
        return []
    centres, roots = np.array([x.x for x in modes]), np.array([x.root for x in modes])
    masses = np.array([mode.log_mass for mode in modes])
    weights = np.exp((masses - masses.max()) / FLATTENING)
    mixtures = []
    for own in [np.arange(search.start.size), *blocks]:
        smaller = np.linalg.cholesky(roots[:, own] @ roots[:, own].transpose(0, 2, 1))
        mixtures.append(Mixture(own, centres[:, own], smaller, weights / weights.sum()))
    return mixtures
