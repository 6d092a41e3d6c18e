"""Metropolis moves along a ridge of the posterior, with the states summed out.

Where states overlap, the path pins the parameters and the parameters the path, so Gibbs sweeps
creep. Tuning finds the slowest combination of parameters, and a curve along which the others
follow it. Without such a ridge this step does nothing.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.density import BlockDensity
from pymc_hsmm.inference.moves.metropolis import metropolis
from pymc_hsmm.inference.moves.ridge import NO_RIDGE, Ridge
from pymc_hsmm.inference.pymc_internals import Stats, StepMethodState, dataclass_state
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.inference.tuning.ridge_search import find_ridge
from pymc_hsmm.inference.tuning.scales import coordinates_of
from pymc_hsmm.kernels.dispatch import draw_path

SEARCH_EVERY = 100  # tuning iterations
STEP_SIZES = (2.0, 1.5, 2.5, 1.0, 2.0)  # of one iteration's moves, in standard deviations


@dataclass_state
class RidgeStepState(StepMethodState):
    tune: bool
    visited: np.ndarray
    ridge: Ridge


class RidgeStep(ChainStep):
    """It must come just before `states`, which draws the path anew and has stopped holding it."""

    name = "hsmm_ridge"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"ridge_acceptance": (np.float64, [])}
    _state_class = RidgeStepState

    def __init__(self, vars: Sequence[TensorVariable], states: StateStep, **kwargs: Any) -> None:
        self.states = states
        super().__init__(vars, **kwargs)
        self.begin_chain()

    def prepare(self) -> set[Variable]:
        self.coordinates = coordinates_of(self.reading, self.rvs)
        self.prior: BlockDensity | None = None  # built if a ridge is found
        return set()

    def begin_chain(self) -> None:
        self.tune, self.visited, self.ridge = True, np.zeros((0, 2, 0)), NO_RIDGE

    def _marginal_logp(self, point: Point, x: np.ndarray) -> float:
        if self.prior is None:
            reading = self.reading
            own = [f for f in reading.scored if f not in (reading.chain, *reading.dependents)]
            logp = pt.sum([reading.sampled_factors.terms[factor].sum() for factor in own])
            self.prior = BlockDensity(logp, self.vars, point, gradient=False)
        if not (prior := self.prior.given(point).value(x)) > -np.inf:
            return -np.inf
        moved = point | self.coordinates.split(x)
        drawn, _ = self.states.tables.run(lambda tables: draw_path(tables, False, 0), moved)
        return prior + drawn.loglik.sum() if drawn.n_stays else -np.inf

    def update(self, point: Point) -> tuple[Point, Stats]:
        x = start = self.coordinates.flatten(point)
        acceptance = np.nan
        if self.ridge.exists and not self.states.holding:
            proposals = [partial(self.ridge.propose, size) for size in STEP_SIZES]
            x, n_accepted = metropolis(self.rng, partial(self._marginal_logp, point), x, proposals)
            point, acceptance = point | self.coordinates.split(x), n_accepted / len(proposals)
        if self.tune:
            self.visited = np.concatenate([self.visited.reshape(-1, 2, x.size), [[start, x]]])
            if len(self.visited) % SEARCH_EVERY == 0:
                self.ridge = find_ridge(self.visited, self.ridge)
        return point, [{"ridge_acceptance": acceptance}]
