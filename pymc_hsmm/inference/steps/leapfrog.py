"""Emission parameters without a conjugate prior: a short Hamiltonian path, shaped by curvature.

Given the states their posterior is nearly Normal. With its own curvature as the metric, two
leapfrog steps cross it, which takes three calls of the compiled logp and next to no Python.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.evaluate import COMPILED, evaluator
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.density import Density, climb, curvature, inverse_root
from pymc_hsmm.inference.moves.persistence import SLOW, persistences
from pymc_hsmm.inference.steps.base import ChainStep, Stats
from pymc_hsmm.inference.tuning.scales import climbing_scales, scales_of
from pymc_hsmm.symbolic.expressions import substitute

MAX_SIZE = 48  # numbers; beyond that, measuring the curvature costs more than it gives
ACCEPTANCE = 0.8
LENGTH = 1.5  # of a path, in standard deviations: a quarter turn forgets the start
MAX_LEAPS = 24
MEASURE_EVERY, MEMORY = 15, 6  # tuning iterations between measurements, and how many are averaged
DIVERGED = 1000.0
LONG = 2000  # steps, from which a second compiled function pays
LOOSE, STRIDE, WANDERS = 0.25, 2.0, 8  # an sd and a move on the log or logit scale; most moves


def _stride(i: int, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    return x + (np.arange(x.size) == i) * STRIDE * rng.normal(), 0.0


@dataclass_state
class LeapfrogStepState(StepMethodState):
    tune: bool
    iteration: int
    leap: float
    precision: np.ndarray
    root: np.ndarray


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

    def prepare(self) -> set[Variable]:
        reading, factors = self.reading, self.reading.sampled_factors
        point = reading.space.point({})
        self.shapes = [point[name].shape for name in self.var_names]
        self.ends = np.cumsum([0, *(point[name].size for name in self.var_names)])
        flat = pt.vector("flat__", shape=(int(self.ends[-1]),))
        pieces = [
            pt.specify_shape(x, shape).astype(value.dtype)
            for x, shape, value in zip(self._split(flat), self.shapes, self.vars, strict=True)
        ]
        power, evidence = pt.dscalar("power__"), set(reading.dependents) - set(reading.missing)
        terms = {x: factors.terms[x].sum() for x in factors.reading(self.rvs)}
        logp = pt.sum([power * term if x in evidence else term for x, term in terms.items()])
        [logp] = substitute([logp], dict(zip(self.vars, pieces, strict=True)))
        logp = rewrite_pregrad(logp)
        used = set(ancestors([logp]))
        self.others = [x for x in self.model.value_vars if x in used]
        options = self.compile_kwargs or COMPILED
        self.logp = evaluator([flat, power, *self.others], [logp, pt.grad(logp, flat)], options)
        self.scales = scales_of(reading, self.rvs, point)
        self.climbs = climbing_scales(reading, self.rvs, point)
        # On the log or logit scale, or on a circle, no posterior is much wider than 3.
        bounded = [self.model.rvs_to_transforms[rv] is not None for rv in self.rvs]
        self.bounded = np.repeat(bounded, np.diff(self.ends))
        self.least = np.diag(np.where(self.bounded, 0.1, 1e-6) / self.scales**2)
        trios = [rv.tag.persistence for rv in self.rvs if hasattr(rv.tag, "persistence")]
        indices = self._split(np.arange(self.ends[-1]))
        places = {rv.name: at for rv, at in zip(self.rvs, indices, strict=True)}
        centres = np.concatenate([np.ravel(point[name]) for name in self.var_names])
        self.persistences = persistences(trios, places, centres, self.scales)
        self.value = self.logp
        if self.persistences and reading.n_steps > LONG:  # their many moves need no gradient
            self.value = evaluator([flat, power, *self.others], [logp], options)
        return set()

    def _split(self, flat: Any) -> list[Any]:
        spans = zip(self.ends[:-1].tolist(), self.ends[1:].tolist(), self.shapes, strict=True)
        return [flat[begin:end].reshape(shape) for begin, end, shape in spans]

    def begin_chain(self) -> None:
        self.tune, self.iteration, self.leap = True, 0, LENGTH / 2
        self.precision, self.root = np.diag(self.scales**-2), np.diag(0.01 * self.scales)

    def _measure(self, density: Density, x: np.ndarray) -> None:
        found = curvature(density, x, np.linalg.norm(self.root, axis=1))
        if np.isfinite(found).all():
            weight = 1 / min(1 + self.iteration // MEASURE_EVERY, MEMORY)
            self.precision = (1 - weight) * self.precision + weight * (found + self.least)
            self.root = inverse_root(self.precision)

    def update(self, point: Point) -> tuple[Point, Stats]:
        others = [np.asarray(point[x.name], x.dtype) for x in self.others]
        power = np.asarray(self.heat.power)
        x = np.concatenate([np.ravel(point[name]) for name in self.var_names], dtype=float)

        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self.logp(x, power, *others)
            return float(value), slope

        with np.errstate(all="ignore"):
            if self.iteration == 0:
                x = climb(density, x, self.climbs) if self.tune else x
                self._measure(density, x)  # again below, with steps of the right size
            if self.iteration % MEASURE_EVERY == 0 and (self.tune or self.iteration == 0):
                self._measure(density, x)
            n_leaps = min(int(np.ceil(LENGTH / self.leap - 0.25)), MAX_LEAPS)
            # Now and then a much shorter path, in case the states have changed a lot since tuning.
            cautious = self.rng.random() < 0.05
            leap = self.leap * (
                10 ** self.rng.uniform(-2, 0) if cautious else self.rng.uniform(0.8, 1.1)
            )
            proposal, error = self._path(density, x, leap, n_leaps)
        chance = np.exp(min(-error, 0))
        if self.rng.random() < chance:
            x = proposal
        with np.errstate(all="ignore"):
            x = self._wander(lambda x: float(self.value(x, power, *others)[0]), x)
        self.iteration += 1
        if self.tune and not cautious:
            gain = (chance - ACCEPTANCE) / np.sqrt(self.iteration + 3)
            self.leap = min(self.leap * np.exp(gain), LENGTH / 2)
        stats = {"emission_acceptance": chance, "diverging": error > DIVERGED and not self.tune}
        return point | dict(zip(self.var_names, self._split(x), strict=True)), [stats]

    def _wander(self, log_density: Callable[[np.ndarray], float], x: np.ndarray) -> np.ndarray:
        """Give long Metropolis moves to each of a few numbers that the data hardly fix.

        Such a one has a tail that follows its prior, as a concentration does towards 0, and that
        the curvature at the mode knows nothing of.
        """
        spreads = np.linalg.norm(self.root, axis=1)
        loose, moves = self.bounded & (spreads > LOOSE), []
        for own in self.persistences:
            loose[[own.rho, own.sigma2]] = False
            if x[own.rho] > SLOW:
                moves += [own.along, own.across, own.across]
        twice = self.rng.permutation(np.repeat(np.flatnonzero(loose), 2))
        moves += [partial(_stride, i) for i in twice[:WANDERS]]
        logp = log_density(x) if moves else 0.0
        for move in moves:
            moved, log_jacobian = move(x, self.rng)
            if (found := log_density(moved)) + log_jacobian - logp > -self.rng.exponential():
                x, logp = moved, found
        return x

    def _path(
        self, density: Density, x: np.ndarray, leap: float, n_leaps: int
    ) -> tuple[np.ndarray, float]:
        """Return where a path ends, and how much energy it has gained."""
        momentum, (logp, slope) = self.rng.standard_normal(x.size), density(x)
        before, root = momentum @ momentum / 2 - logp, leap * self.root
        for _ in range(n_leaps):
            momentum = momentum + slope @ root / 2
            x = x + root @ momentum
            logp, slope = density(x)
            if not np.isfinite(logp):
                return x, np.inf
            momentum = momentum + slope @ root / 2
        error = momentum @ momentum / 2 - logp - before
        return x, np.inf if np.isnan(error) else error
