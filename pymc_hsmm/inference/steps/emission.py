"""Conjugate draws of Normal means and variances from a random subset of the data."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.variance import VarianceRV, floor_of
from pymc_hsmm.graph.conjugacy import (
    emission_role,
    normal_terms,
    prior_parameters,
    verify_conditional,
)
from pymc_hsmm.graph.model_logp import Draw, Point
from pymc_hsmm.inference.moves.normal_update import Cells
from pymc_hsmm.inference.pymc_internals import Stats, StepMethodState, dataclass_state
from pymc_hsmm.inference.starts.warm_path import placeholder_path
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.imputation import Imputer
from pymc_hsmm.inference.tuning.subsample_rate import automatic_rate, rounded_up
from pymc_hsmm.screening.autocorrelation import within_stay_correlation
from pymc_hsmm.symbolic.expressions import made_by, value_ancestors

ESTIMATE_EVERY = 10  # tuning iterations between looks at the autocorrelation
LOOKS_KEPT = 10  # the rate averages about this many looks, and so forgets the start


@dataclass_state
class EmissionStepState(StepMethodState):
    tune: bool
    iteration: int
    rate: float


class EmissionStep(ChainStep):
    """Draw Normal means and variances given the path, from a fresh random subset each iteration.

    Parameters
    ----------
    vars : list
        Means with Normal priors, variances with InverseGamma priors (or precisions with Gamma
        priors), which feed observed Normals and nothing else.
    subsample : float in (0, 1] or "auto"
        The share of observations used. Below 1 the draws are wider than the posterior, to allow
        for autocorrelation, and are not exact MCMC. "auto" matches the share to the correlation
        inside stays during tuning, then fixes it. The sampler stat `subsample` reports it.
    **kwargs
        Those of any PyMC step: `model`, `rng` and `compile_kwargs`.
    """

    name = "hsmm_emission"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"subsample": (np.float64, [])}
    _state_class = EmissionStepState

    def __init__(
        self, vars: Sequence[TensorVariable], subsample: float | str = 1.0, **kwargs: Any
    ) -> None:
        require_rate(subsample)
        super().__init__(vars, **kwargs)
        self.subsample = subsample
        self.begin_chain()

    def prepare(self) -> set[Variable]:
        reading = self.reading
        terms = normal_terms(reading, self.rvs)
        self.roles = [emission_role(reading, rv) for rv in self.rvs]
        self.logged = [self.model.rvs_to_transforms[rv] is not None for rv in self.rvs]
        self.shapes = [reading.space.typical[rv.name].shape for rv in self.rvs]
        floors = [floor_of(rv) if made_by(rv, VarianceRV) else 0.0 for rv in self.rvs]
        self.floors = [np.broadcast_to(x, n) for x, n in zip(floors, self.shapes, strict=True)]
        of_variances = [
            x.ravel() for x, r in zip(self.floors, self.roles, strict=True) if r != "mean"
        ]
        self.floor = np.concatenate([np.zeros(0), *of_variances])

        # Means are packed into one vector and variances into another.
        self.slices, sizes, priors = [], [0, 0], [[pt.zeros(0)] for _ in range(4)]
        for rv, role, shape in zip(self.rvs, self.roles, self.shapes, strict=True):
            pack, size = int(role != "mean"), int(np.prod(shape))
            self.slices.append((pack, slice(sizes[pack], sizes[pack] + size)))
            sizes[pack] += size
            first, second = (x.astype("float64") for x in prior_parameters(reading, rv))
            for i, x in enumerate([first, 1 / second if role == "precision" else second]):
                priors[2 * pack + i].append(pt.broadcast_to(x, shape).ravel())
        self.sizes = sizes
        self.priors = self.function([pt.concatenate(pieces) for pieces in priors])

        # After its variables, a pack holds constants: first what stands for a value that `data`
        # has taken care of, and then any elements that the model fixes.
        self.constants = [[0.0], [1.0]]

        def packed(rv: Any, positions: Any, pack: int, n: int) -> np.ndarray:
            if rv is None:
                return np.full((reading.n_states, n), sizes[pack])
            at, fixed = positions.at + self.slices[self.rvs.index(rv)][1].start, positions.at < 0
            values, which = np.unique(positions.fixed[fixed], return_inverse=True)
            at[fixed] = sizes[pack] + len(self.constants[pack]) + which
            self.constants[pack] += values.tolist()
            return at

        self.cells = Cells(
            np.concatenate([t.step for t in terms]),
            np.hstack([packed(t.mean, t.mean_at, 0, t.step.size) for t in terms]),
            np.hstack([packed(t.variance, t.variance_at, 1, t.step.size) for t in terms]),
        )
        y = [t.y - t.loc if t.mean is None else t.y for t in terms]
        weight = [t.scale**-2 if t.variance is None else pt.ones(t.step.size) for t in terms]
        self.data = self.function([pt.concatenate(x).astype("float64") for x in (y, weight)])

        fed = {child for rv in self.rvs for child in reading.children(rv)}
        self.impute = Imputer(
            reading, [x for x in reading.missing if x in fed], self.compile_kwargs
        )
        self.layouts = [o.values for o in reading.observations if o.seen in fed]
        self.placeholder = placeholder_path(reading)

        def path_of(rng: np.random.Generator) -> np.ndarray:
            return rng.integers(reading.n_states, size=reading.n_steps).astype("int16")

        verify_conditional("EmissionStep", reading, self.rvs, path_of, self._test_values)
        # Data that say which element an observation uses are frozen into the cells.
        frozen = [t.loc for t in terms if t.mean is not None]
        frozen += [t.scale for t in terms if t.variance is not None]
        stepwise = [x for t in terms for x in t.layout]
        return value_ancestors([*frozen, *stepwise, *self.layout_of_path()])

    def _test_values(self, draw: Draw, rng: np.random.Generator) -> tuple[Draw, float]:
        point = self.reading.space.point(draw)
        data, priors = self.data(point), self.priors(point)
        spread = np.std(data[0]) if data[0].size > 1 and np.ptp(data[0]) > 0 else 1.0
        means = np.append(priors[0] + spread * rng.normal(size=self.sizes[0]), self.constants[0])
        variances = np.append(
            self.floor + spread**2 * rng.lognormal(size=self.sizes[1]), self.constants[1]
        )
        packs = means, variances
        logp = self.cells.log_density(self.path(point), data, packs, priors)
        values = dict(zip((rv.name for rv in self.rvs), self._unpacked(packs), strict=True))
        for rv, role in zip(self.rvs, self.roles, strict=True):
            if role == "precision":  # its density is the variance's times the Jacobian
                logp -= 2 * np.log(values[rv.name]).sum()
        return values, logp

    def _unpacked(self, packs: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
        """Return the value of each variable, on its natural scale."""
        values = []
        for (pack, where), role, shape in zip(self.slices, self.roles, self.shapes, strict=True):
            value = packs[pack][where].reshape(shape)
            values.append(1 / value if role == "precision" else value)
        return values

    def settings(self) -> dict[str, Any]:
        return {"subsample": self.subsample}

    def begin_chain(self) -> None:
        self.tune, self.iteration = True, 0
        self.rate = 1.0 if self.subsample == "auto" else float(self.subsample)

    def matching_rate(self, point: Point, path: np.ndarray) -> float:
        """Return the rate that the autocorrelation within the stays of a path calls for."""
        residuals, psi = self.cells.residuals(path, self.data(point)[0]), 0.0
        for values in self.layouts:
            series, seen = values.copy(), ~np.isnan(values)
            series[seen], residuals = np.split(residuals, [seen.sum()])
            if path.size in series.shape:
                series = np.moveaxis(series, series.shape.index(path.size), 0).reshape(
                    path.size, -1
                )
                psi = max(psi, within_stay_correlation(series, path, self.reading.lengths))
        return automatic_rate(psi, path, self.cells)

    def update(self, point: Point) -> tuple[Point, Stats]:
        path = self.path(point)
        if self.iteration == 0 and self.tune and np.array_equal(path, self.placeholder):
            # Fitting this meaningless path would erase the user's `initvals`.
            self.iteration = 1
            return point, [{"subsample": self.rate}]
        data, priors = self.data(point), self.priors(point)
        due = self.iteration < 2 or (self.tune and self.iteration % ESTIMATE_EVERY == 0)
        if self.subsample == "auto" and due:
            n_looks = min(1 + self.iteration // ESTIMATE_EVERY, LOOKS_KEPT)
            self.rate += (self.matching_rate(point, path) - self.rate) / n_looks
        self.iteration += 1

        means, variances = map(np.append, map(np.zeros, self.sizes), self.constants)
        current = means, variances
        for i, (pack, where) in enumerate(self.slices):
            value = point[self.var_names[i]].ravel()
            value = np.exp(value) + self.floors[i].ravel() if self.logged[i] else value
            current[pack][where] = 1 / value if self.roles[i] == "precision" else value
        if self.heat.power != 1:
            data = [data[0], self.heat.power * data[1]]
        rate = rounded_up(self.rate) if self.subsample == "auto" else self.rate
        drawn = self.cells.update(self.rng, path, data, current, priors, rate, self.floor)
        point = dict(point)
        for i, value in enumerate(self._unpacked(drawn)):
            if self.logged[i]:
                value = np.log(np.maximum(value - self.floors[i], 1e-12 * value))
            point[self.var_names[i]] = np.asarray(value)
        return self.impute(point, self.rng), [{"subsample": rate}]


def require_rate(subsample: Any) -> None:
    """Raise unless `subsample` is a usable rate."""
    if subsample != "auto" and not (isinstance(subsample, Real) and 0 < float(subsample) <= 1):
        raise ValueError(f'`subsample` must be in (0, 1] or "auto", not {subsample!r}.')
