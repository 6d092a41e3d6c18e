"""Emission parameters without a conjugate prior: a short Hamiltonian path, shaped by curvature.

Given the states their posterior is nearly Normal. With its own curvature as the metric, two
leapfrog steps cross it, which takes three calls of the logp and next to no Python.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.entries import entries
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.density import BlockDensity, Density
from pymc_hsmm.inference.moves.hamiltonian import Position, hamiltonian_move
from pymc_hsmm.inference.pymc_internals import Stats, StepMethodState, dataclass_state
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.imputation import Imputer
from pymc_hsmm.inference.tuning.metrics import CurvatureMetric
from pymc_hsmm.inference.tuning.scales import least_precision, may_climb, scales_of
from pymc_hsmm.inference.tuning.step_size import adapted
from pymc_hsmm.symbolic.expressions import value_ancestors

TARGET_ACCEPT = 0.8
TRAJECTORY_LENGTH = 1.5  # in standard deviations: a quarter turn forgets the start
MAX_STEPS = 24  # of one trajectory
MEASURE_EVERY = 15  # tuning iterations between measurements of the curvature
MEASUREMENTS_KEPT = 6  # the metric averages about this many


@dataclass_state
class LeapfrogStepState(StepMethodState):
    tune: bool
    iteration: int
    step_size: float
    metric: CurvatureMetric


class LeapfrogStep(ChainStep):
    """Update continuous variables by the terms of the model's own logp that they reach."""

    name = "hsmm_leapfrog"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "emission_acceptance": (np.float64, []),
        "diverging": (bool, []),
    }
    _state_class = LeapfrogStepState

    def __init__(self, vars: Sequence[TensorVariable], **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.begin_chain()

    def _along_the_path(self) -> TensorVariable:
        """Return the log density of the readings, from the emission table."""
        reading, table = self.reading, self.reading.emission
        if (entry := reading.evidence.entry) is not None:
            follows = np.ones(reading.n_steps, bool)
            follows[reading.lengths.cumsum() - reading.lengths] = False
            table = table + pt.switch(entries(reading.path) & follows, entry, 0.0)
        on_path = pt.eq(reading.path, np.arange(reading.n_states)[:, None])
        total = pt.switch(on_path, table, 0.0).sum()
        return self.model.replace_rvs_by_values(reading.in_model([total]))[0]

    def prepare(self) -> set[Variable]:
        reading, factors, power = self.reading, self.reading.sampled_factors, pt.dscalar("power__")
        terms = {x: factors.terms[x].sum() for x in factors.reading(self.rvs)}
        evidence = [x for x in terms if x in reading.dependents and x not in reading.missing]
        latent = not set(reading.dependents).isdisjoint(reading.parameters)
        if latent or not evidence or reading.observed_path is not None:
            logp = pt.sum([power * x if of in evidence else x for of, x in terms.items()])
            missing, layout = [], []
        else:  # the table has the log-gamma of a shape, say, once for a state and not at every step
            missing, layout = reading.missing, reading.evidence.layout
            priors = [x for of, x in terms.items() if of not in (*evidence, *missing)]
            logp = sum(priors, power * self._along_the_path())
        self.impute = Imputer(reading, missing, self.compile_kwargs)
        self.scales = scales_of(reading, self.rvs)
        self.climbing_scales = self.scales * may_climb(reading, self.rvs)
        point = reading.space.typical_point
        self.density = BlockDensity(logp, self.vars, point, self.compile_kwargs)
        with np.errstate(all="ignore"):  # this raises if there is no gradient
            self.density.given(point | {"power__": 1.0})(self.density.coordinates.flatten(point))
        self.least_precision = least_precision(reading, self.rvs, self.scales)
        return value_ancestors([*self.layout_of_path(), *layout])

    def begin_chain(self) -> None:
        self.tune, self.iteration, self.step_size = True, 0, TRAJECTORY_LENGTH / 2
        self.metric = CurvatureMetric.first(self.scales)

    def update(self, point: Point) -> tuple[Point, Stats]:
        density = self.density.given(point | {"power__": self.heat.power})
        x, rng = self.density.coordinates.flatten(point), self.rng
        n_steps = min(int(np.ceil(TRAJECTORY_LENGTH / self.step_size - 0.25)), MAX_STEPS)
        with np.errstate(all="ignore"):
            x = self._tune_metric(density, x)
            step_size = self.step_size * rng.uniform(0.8, 1.1)
            start = Position.of(density, x)
            moved = hamiltonian_move(rng, density, start, self.metric.root, step_size, n_steps)
        self.iteration += 1
        if self.tune:
            success = moved.acceptance * moved.whole_steps
            step_size = adapted(self.step_size, success, TARGET_ACCEPT, self.iteration)
            self.step_size = min(step_size, TRAJECTORY_LENGTH / 2)
        stats = {
            "emission_acceptance": moved.acceptance,
            "diverging": moved.is_divergent and not self.tune,
        }
        return self.impute(point | self.density.coordinates.split(moved.position.x), rng), [stats]

    def _tune_metric(self, density: Density, x: np.ndarray) -> np.ndarray:
        """Measure the curvature when that is due. A chain's first iteration climbs before."""
        if self.iteration == 0:
            x = density.climb(x, self.climbing_scales) if self.tune else x
            n_measurements = 2  # the first finds the size of the second's differences
        else:
            n_measurements = int(self.tune and self.iteration % MEASURE_EVERY == 0)
        weight = 1 / min(1 + self.iteration // MEASURE_EVERY, MEASUREMENTS_KEPT)
        for _ in range(n_measurements):
            self.metric = self.metric.updated(density, x, weight, self.least_precision)
        return x
