"""Conjugate draws of the start and jump probabilities."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.jump_matrix import SMALLEST, normalized
from pymc_hsmm.graph.conjugacy import (
    first_states,
    prior_parameters,
    transition_role,
    verify_conditional,
)
from pymc_hsmm.graph.model_logp import Draw, Point
from pymc_hsmm.inference.pymc_internals import Stats, StepMethodState
from pymc_hsmm.inference.starts.warm_path import any_path, neutral_tables
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.symbolic.expressions import value_ancestors


class TransitionStep(ChainStep):
    """Draw `init_probs` and `P` from their Dirichlet conditionals.

    Parameters
    ----------
    vars : list
        A `pm.Dirichlet` given to the chain as `init_probs`, a `JumpMatrix` given as `P`, or both.
    **kwargs
        Those of any PyMC step: `model`, `rng` and `compile_kwargs`.
    """

    name = "hsmm_transition"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}
    _state_class = StepMethodState

    def __init__(self, vars: Sequence[TensorVariable], **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)

    def prepare(self) -> set[Variable]:
        reading = self.reading
        self.roles = [transition_role(reading, rv) for rv in self.rvs]
        self.states = [first_states(reading, rv) for rv in self.rvs]
        self.transforms = [self.model.rvs_to_transforms[rv] for rv in self.rvs]
        self.priors = self.function([prior_parameters(reading, rv)[0] for rv in self.rvs])
        path_of = partial(any_path, neutral_tables(reading))
        verify_conditional("TransitionStep", reading, self.rvs, path_of, self._test_values)
        return value_ancestors(self.layout_of_path())

    def _concentrations(self, point: Point) -> list[np.ndarray]:
        """Return the parameters of each variable's Dirichlet conditional; 0 forbids a jump."""
        n = self.reading.n_states
        stays = Stays.of(self.path(point), self.reading.lengths)
        entries = (stays.previous + 1) * n + stays.state
        counts = np.bincount(entries, minlength=n * (n + 1)).reshape(-1, n)
        return [
            np.where(prior > 0, prior + (counts[0, states] if states else counts[1:]), 0)
            for states, prior in zip(self.states, self.priors(point), strict=True)
        ]

    def _test_values(self, draw: Draw, rng: np.random.Generator) -> tuple[Draw, float]:
        values, logp = {}, 0.0
        concentrations = self._concentrations(self.reading.space.point(draw))
        for rv, a in zip(self.rvs, concentrations, strict=True):
            weights = rng.uniform(0.1, 1, a.shape) * (a > 0)
            values[rv.name] = normalized(weights)
            logp += (a[a > 0] - 1) @ np.log(values[rv.name][a > 0])
        return values, logp

    def update(self, point: Point) -> tuple[Point, Stats]:
        concentrations = self._concentrations(point)
        point = dict(point)
        for i, role in enumerate(self.roles):
            weights = np.maximum(self.rng.standard_gamma(concentrations[i]), SMALLEST)
            transform = self.transforms[i]
            if transform is None:
                weights *= concentrations[i] > 0
                value = normalized(weights)
            elif role == "init":
                logs = np.log(weights)
                value = logs[:-1] - logs.mean()
            else:
                rows = transform.rows
                value = np.log(
                    weights[rows, transform.columns] / weights[rows, transform.references]
                )
            point[self.var_names[i]] = value
        return point, [{}]
