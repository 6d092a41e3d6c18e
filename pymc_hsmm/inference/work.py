"""Counted work: what an effective draw costs by Gibbs sweeps, and with the states summed out.

Nothing is timed, so that a seed fixes the draws on any machine. The unit is one entry of the
emission table in a draw of the path. The constants are rounded ratios, measured on real series.
"""

from typing import NamedTuple

import numpy as np

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.modes import Mode, ModeSearch
from pymc_hsmm.kernels.tables import Tables

SWEEP = 7000  # what a Gibbs sweep costs beside its draw of the path
CALL = 1000  # the same for a gradient
GRADIENT = 2.0  # forward-backward, in draws of the path
HAZARD_DRAW = 2.0  # the factors by which a hazard raises the cost of a draw,
HAZARD_GRADIENT = 2.0  # and beyond that, of a gradient
GEOMETRIC = 0.3  # and by which the plain Markov recursion lowers both
GRADIENTS_PER_DRAW = (
    8  # Hamiltonian moves take about four for a draw, and two draws for one's worth
)
SEARCH_GRADIENTS = 8  # for each coordinate, to find a mode and its two curvatures
COMPILING = 2e8  # a block for NUTS


class Work(NamedTuple):
    """The cost of one Gibbs sweep, and of one gradient."""

    sweep: float
    gradient: float

    @classmethod
    def of(cls, reading: ChainModel, tables: Tables, is_markov: bool) -> "Work":
        draw = float(reading.n_steps * reading.n_states)
        if is_markov:
            return cls(SWEEP + GEOMETRIC * draw, CALL + GEOMETRIC * GRADIENT * draw)
        if tables.shift.size:
            draw *= HAZARD_DRAW
            return cls(SWEEP + draw, CALL + HAZARD_GRADIENT * GRADIENT * draw)
        return cls(SWEEP + draw, CALL + GRADIENT * draw)

    @property
    def sweeps_per_draw(self) -> float:
        """What an effective draw costs with the states summed out, in sweeps."""
        return GRADIENTS_PER_DRAW * self.gradient / self.sweep


def autocorrelation_time(search: ModeSearch, mode: Mode, path: np.ndarray) -> float:
    """Return how many Gibbs sweeps make one effective draw of the slowest combination.

    Its autocorrelation is the fraction of missing information (Liu, Wong and Kong, 1994): the share
    of its precision given the path that is lost when the path is summed out.
    """
    given_path = search.marginal.given(search.point, path)
    with np.errstate(all="ignore"):
        complete = given_path.curvature(mode.x, np.linalg.norm(mode.root, axis=1))
        ratios = mode.root.T @ complete @ mode.root
    if not np.isfinite(ratios).all():
        return 1.0
    return max(2 * float(np.linalg.eigvalsh(ratios)[-1]) - 1, 1.0)
