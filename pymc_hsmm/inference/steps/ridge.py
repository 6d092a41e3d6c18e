"""Metropolis moves along a ridge of the posterior, with the states summed out.

Where states overlap, the path pins the parameters and the parameters the path, so Gibbs sweeps
creep. Tuning finds the slowest combination of parameters, and a curve along which the others
follow it. Without such a ridge this step does nothing.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy.linalg import eigh

from pymc_hsmm.graph.evaluate import evaluator
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.steps.base import ChainStep, Stats
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.kernels.dispatch import draw_path

SETTLING, LEARN_EVERY = 30, 100  # tuning iterations
SLOW = 12.0  # a variance, relative to half that of one sweep's change
LEAD = 3.0  # over the next slowest combination: the moves make a sweep about so much dearer
STRIDES = (2.0, 1.5, 2.5, 1.0, 2.0)  # in standard deviations along the ridge


@dataclass_state
class RidgeStepState(StepMethodState):
    tune: bool
    visited: np.ndarray
    ridge: np.ndarray
    span: np.ndarray


class RidgeStep(ChainStep):
    """It must come just before `states`, which draws the path anew and has stopped holding it.

    The position on the ridge is z = ridge[0] @ x. Along it, x moves by the change of
    ridge[1] z + ridge[2] clip(z, span)^2. That is a shear, so it keeps volumes.
    """

    name = "hsmm_ridge"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"ridge_acceptance": (np.float64, [])}
    _state_class = RidgeStepState

    def __init__(self, vars: Sequence[TensorVariable], states: StateStep, **kwargs: Any) -> None:
        self.states = states
        super().__init__(vars, **kwargs)
        self.begin_chain()

    def prepare(self) -> set[Variable]:
        self.prior: Any = None  # built if a ridge is found
        return set()

    def begin_chain(self) -> None:
        self.tune = True
        self.visited, self.ridge, self.span = np.zeros((0, 2, 0)), np.zeros((0, 0)), np.zeros(2)

    def _logp(self, point: Point) -> float:
        reading, values = self.reading, self.model.value_vars
        if self.prior is None:
            own = [x for x in reading.scored if x not in (reading.chain, *reading.dependents)]
            total = pt.sum([reading.sampled_factors.terms[x].sum() for x in own])
            self.prior = evaluator(values, [total])
        prior = float(self.prior(*(point[x.name] for x in values))[0])
        if not prior > -np.inf:
            return -np.inf
        drawn, _ = self.states.tables.run(lambda tables: draw_path(tables, False, 0), point)
        return prior + drawn.loglik.sum() if drawn.n_stays else -np.inf

    def _learn(self) -> None:
        """`visited` holds x before and after each of this step's updates."""
        before, after = self.visited[max(SETTLING, len(self.visited) // 5) :].transpose(1, 0, 2)
        sd = before.std(axis=0)
        if len(before) < 4 * sd.size or not sd.all():
            return
        x, swept = (before - before.mean(axis=0)) / sd, (before[1:] - after[:-1]) / sd
        ratios, vectors = eigh(x.T @ x, swept.T @ swept / 2 + 1e-6 * np.eye(sd.size))
        if ratios[-1] < max(SLOW, LEAD * ratios[:-1].max(initial=0)):
            self.ridge = np.zeros((0, 0))  # an earlier one was noise, or the way in from the start
            return
        across = vectors[:, -1] / sd / (x @ vectors[:, -1]).std()
        z = before @ across
        self.span = np.array([z.min(), z.max()])
        curve = np.linalg.lstsq(np.vstack([z**0, *self._basis(z)]).T, before)[0][1:]
        self.ridge = np.vstack([across, curve])

    def _basis(self, z: Any) -> np.ndarray:
        return np.array([z, (np.clip(z, *self.span) - self.span.mean()) ** 2])

    def update(self, point: Point) -> tuple[Point, Stats]:
        x = start = np.concatenate([np.ravel(point[name]) for name in self.var_names])
        accepted = np.nan
        if self.ridge.size and not self.states.holding:
            ends = np.cumsum([point[name].size for name in self.var_names])[:-1]
            logp, accepted = self._logp(point), 0.0
            for stride in STRIDES:
                z = self.ridge[0] @ x
                change = self._basis(z + stride * self.rng.normal()) - self._basis(z)
                moved = x + change @ self.ridge[1:]
                pieces = zip(self.var_names, np.split(moved, ends), strict=True)
                other = point | {name: piece.reshape(point[name].shape) for name, piece in pieces}
                if (found := self._logp(other)) - logp > -self.rng.standard_exponential():
                    x, point, logp = moved, other, found
                    accepted += 1 / len(STRIDES)
        if self.tune:
            self.visited = np.concatenate([self.visited.reshape(-1, 2, x.size), [[start, x]]])
            if len(self.visited) % LEARN_EVERY == 0:
                self._learn()
        return point, [{"ridge_acceptance": accepted}]
