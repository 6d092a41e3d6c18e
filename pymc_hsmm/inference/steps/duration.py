"""The compiled update of what decides the durations, given the path."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.conjugacy import refusal, verify_conditional
from pymc_hsmm.graph.model_logp import Draw, Point
from pymc_hsmm.graph.stay_regression import (
    MAX_BLOCK,
    STEP,
    blocks_of,
    counted,
    design_of,
    first_rows_alike,
    prior_of,
)
from pymc_hsmm.inference.density import Coordinates
from pymc_hsmm.inference.moves.pooling import pool_of
from pymc_hsmm.inference.pymc_internals import Stats, StepMethodState, dataclass_state
from pymc_hsmm.inference.starts.warm_path import any_path, neutral_tables, placeholder_path
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.tuning.step_size import adapted
from pymc_hsmm.kernels import newton
from pymc_hsmm.kernels.regression import Local, Predictor, Regression
from pymc_hsmm.kernels.stays import find_stays
from pymc_hsmm.symbolic.expressions import value_ancestors

TARGET_ACCEPT = 0.6  # of the shorter moves
STAYS_PER_SWEEP = 150  # that a block scores, once for each pair of moves


@dataclass_state
class DurationStepState(StepMethodState):
    tune: bool
    iteration: int
    step_size: np.ndarray


class DurationStep(ChainStep):
    """Update the coefficients of the durations and of the hazard, and `alpha`, given the path.

    Each state's take a few exact Metropolis-Hastings moves together, with Newton proposals from
    the Fisher information. Censored stays count as such. It needs next to no tuning.

    Parameters
    ----------
    vars : list
        Variables that feed the durations alone. The stays have one of our distributions, and
        log mu, log alpha and `hazard_shift` are linear in the variables, in their logarithms, or
        in products such as `spread * z`. Priors are Normal, Flat, LogNormal, HalfNormal, Gamma,
        Exponential or InverseGamma. Anything else raises `UnsupportedModelError`.
    **kwargs
        Those of any PyMC step: `model`, `rng` and `compile_kwargs`.

    Notes
    -----
    Sampler stats: `duration_acceptance`, the mean chance with which a move was accepted, and
    `diverging`, which is always False and serves code that expects NUTS in this place.
    """

    name = "hsmm_duration"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "duration_acceptance": (np.float64, []),
        "diverging": (bool, []),
    }
    _state_class = DurationStepState

    def __init__(self, vars: Sequence[TensorVariable], **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.begin_chain()

    def prepare(self) -> set[Variable]:
        reading = self.reading
        priors = [prior_of(reading, rv) for rv in self.rvs]
        design = self.design = design_of(reading, self.rvs)
        own = design.start[: len(self.rvs)]
        self.coordinates = Coordinates.of(design.values, reading.space.typical_point)
        self.n_own = sum(x.size for x in own)
        self.blocks = blocks_of(design, self.n_own, reading.lengths)
        size = np.diff(self.blocks.ends).max()
        if size > MAX_BLOCK:
            raise refusal(STEP, self.rvs[0], f"{size} coefficients would have to move together")
        self.pool = pool_of(design, self.n_own)
        tables = [
            pt.stack([pt.broadcast_to(np.float64(0) + x, start.shape).ravel() for x in rows])
            for rows, start in zip(priors, own, strict=True)
        ]
        self.prior = self.function([pt.concatenate(tables, axis=1)])
        self.step_size = np.full(self.blocks.ends.size - 1, 0.5)
        self.sequence = np.repeat(np.arange(reading.lengths.size), reading.lengths)
        self.first_alike = first_rows_alike(design, reading.lengths)
        self.placeholder = placeholder_path(reading)
        ages = reading.lengths.max() + 1 if design.predictors[2:] else 0
        shapes = [(size,), (size, size), (3, size), (3, ages)]
        self.work = (
            Local(*map(np.zeros, shapes)),
            Local(*map(np.zeros, shapes)),
            np.zeros((2, size)),
            np.full(2 * design.size + 1, -1),
            np.zeros(reading.n_steps, int),
        )
        path_of = partial(any_path, neutral_tables(reading))
        for each in np.flatnonzero((self.blocks.owners >= 0).any(axis=(1, 2))).tolist():
            verify_conditional(STEP, reading, self.rvs, path_of, partial(self._test_values, each))
        return value_ancestors([*reading.parts.params, *self.layout_of_path()])

    def _theta(self, point: Point) -> np.ndarray:
        """Return the step's own coefficients, and after them any others that the stays read."""
        return self.coordinates.flatten(point)

    def _with(self, point: Point, theta: np.ndarray) -> Point:
        pieces = self.coordinates.split(theta)
        return point | {name: pieces[name] for name in self.var_names}

    def _run(self, point: Point, theta: np.ndarray, step_sizes: np.ndarray) -> np.ndarray:
        """Move `theta` in place, and return the kernel's report."""
        reading, [prior] = self.reading, self.prior(point)
        stays = find_stays(self.path(point), reading.lengths, np.array(reading.parts.censoring))
        if stays[1].min() < 0 or stays[1].max() >= reading.n_states:
            raise ValueError(f"`{reading.chain.name}` holds a label that is not one of its states.")
        rate, shape, *during = self.design.predictors
        if self.heat.dispersion:
            constant = np.zeros((1, reading.n_states, 1), "int32")
            shape = Predictor(constant - np.log(self.heat.dispersion), constant, constant)
        shift = during[0] if during else None
        if shift is not None:  # the odds of the longest stay serve the others
            stays = stays[:, np.argsort(-stays[2], kind="stable")]
        stays = counted(stays, None if during else self.first_alike)
        with np.errstate(over="ignore"):
            u = np.concatenate([[1.0], theta, np.exp(theta)])
        n_moves, n_blocks = step_sizes.shape
        noise = newton.Randomness(
            self.rng.standard_normal((n_moves, self.n_own)),
            self.rng.standard_exponential(step_sizes.shape),
        )
        report = np.zeros((1 + n_moves, n_blocks))
        model = Regression(rate, shape, np.require(prior, float, ["C", "W"]), self.design.family)
        sequences, climb = self.sequence[stays[0]], self.tune and n_moves > 0
        newton.update(
            model,
            shift,
            self.blocks,
            u,
            stays,
            sequences,
            step_sizes,
            noise,
            climb,
            self.work,
            report,
        )
        theta[:] = u[1 : 1 + theta.size]
        return report

    def _test_values(self, each: int, draw: Draw, rng: np.random.Generator) -> tuple[Draw, float]:
        """Disturb the blocks of one round, and add up the densities that the kernel gives them."""
        space, (members, ends, owners) = self.reading.space, self.blocks
        others = np.delete(owners, each, axis=0)
        among = ~np.isin(np.arange(ends.size - 1), others)
        point = space.point(draw)
        theta = self._theta(point)
        theta[members] += np.repeat(among, np.diff(ends)) * rng.normal(0, 0.3, self.n_own)
        point = self._with(point, theta)
        logp = self._run(point, theta, np.zeros((0, among.size)))[0, among].sum()
        for rv, name in zip(self.rvs, self.var_names, strict=True):
            if self.model.rvs_to_transforms[rv] is not None:  # the logarithm's Jacobian
                logp -= point[name].sum()
        moved = space.draw(point)
        return {rv.name: moved[rv.name] for rv in self.rvs}, logp

    def begin_chain(self) -> None:
        self.tune, self.iteration = True, 0
        self.step_size = np.full(self.step_size.shape, 0.5)

    def _n_pairs(self, point: Point) -> int:
        """Return how many long and short moves to make, which may depend on the path alone.

        A move costs more with more stays, and with a hazard a pass over the series. One pair alone
        would stick where stays are so short that the rate and `alpha` trade off. In a pooled
        model the shared coefficients follow that ridge by short moves, and so get more of them.
        """
        path = self.path(point)
        n_stays = 1 + np.count_nonzero(path[1:] != path[:-1])
        most = 3 if self.design.predictors[2:] else 4 if self.pool is None else 8
        return int(np.clip(round(STAYS_PER_SWEEP * self.step_size.size / n_stays), 2, most))

    def update(self, point: Point) -> tuple[Point, Stats]:
        self.iteration += 1
        if self.iteration == 1 and self.tune and np.array_equal(self.path(point), self.placeholder):
            # Fitting this meaningless path would erase the user's `initvals`.
            return point, [{"duration_acceptance": np.nan, "diverging": False}]
        theta = self._theta(point)
        step_sizes = np.array([np.ones(self.step_size.size), self.step_size] * self._n_pairs(point))
        chances = self._run(point, theta, step_sizes)[1:]
        if self.pool is not None:
            self.pool.move(theta[: self.n_own], self.prior(point)[0], self.rng)
        if self.tune:
            acceptance = chances[1::2].mean(axis=0)
            found = adapted(self.step_size, acceptance, TARGET_ACCEPT, self.iteration, rate=2.0)
            self.step_size = np.clip(found, 1e-3, 1.0)
        return self._with(point, theta), [
            {"duration_acceptance": chances.mean(), "diverging": False}
        ]
