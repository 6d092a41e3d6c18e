"""The block draw of all states and durations."""

import warnings
from collections import deque
from collections.abc import Sequence
from time import thread_time
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.chain import is_chain
from pymc_hsmm.errors import FitWarning, UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import COMPILED, FIRST_REACH, TableFunction, impossible_steps
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.pymc_internals import (
    STEP_METHODS,
    Competence,
    Stats,
    StepMethodState,
    dataclass_state,
)
from pymc_hsmm.inference.starts.warm_path import neutral_tables, placeholder_path, warm_path
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.imputation import Imputer
from pymc_hsmm.kernels.dispatch import draw_path
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.symbolic.expressions import value_ancestors

COMPILE_FROM = 6000  # entries of the emission table
SLOW_SECONDS = 1.0  # per draw: 4 chains of 2,000 then take over two hours of processor time
SLOW_HOURS = 1.5  # for a whole run, where its length is known
SLOW_RUN = 3  # draws in a row: a single slow one may be compilation or garbage collection


@dataclass_state
class StateStepState(StepMethodState):
    tune: bool
    iteration: int
    holding: bool
    reach: int


class StateStep(ChainStep):
    """Draw the whole path of a SemiMarkovChain exactly, given everything else.

    Missing observations are summed out for the draw and then drawn too.

    Parameters
    ----------
    vars : list
        The chain.
    warm_start : int
        For this many tuning iterations the path is held at a data-driven guess, or at the
        user's initial path, while the parameters adapt to it.
    **kwargs
        Those of any PyMC step: `model`, `rng` and `compile_kwargs`.

    Notes
    -----
    Sampler stats: `marginal_loglik`, log p(y | parameters) with the states summed out (NaN
    while the path is held), and `n_segments`, the number of stays.
    """

    name = "hsmm_state"
    default_blocked = False
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "marginal_loglik": (np.float64, []),
        "n_segments": (np.int64, []),
    }
    _state_class = StateStepState

    def __init__(
        self, vars: Sequence[TensorVariable], warm_start: int = 150, **kwargs: Any
    ) -> None:
        # A bare pm.sample() runs NUTS first, which forgets `initvals`; but it tells us the start.
        self.start = kwargs.get("initial_point")
        self.compiled: bool | None = kwargs.pop("_compiled", None)  # by default, if it pays
        super().__init__(vars, **kwargs)
        self.vars += [self.model.rvs_to_values[rv] for rv in self.reading.missing]
        self.warm_start = warm_start if self.reading.parameters else 0
        self.guide: np.ndarray | None = None  # whose labels the warm start takes, if `sample` tells
        self.warned = False
        self.planned: int | None = None  # iterations of all chains, if `sample` tells
        self.seconds = deque([0.0], SLOW_RUN)
        self._make_start_possible(self.start or self.model.initial_point(0))
        self.begin_chain()

    def read(self) -> ChainModel:
        if len(self.rvs) != 1 or not is_chain(self.rvs[0]):
            raise UnsupportedModelError(
                f"StateStep updates one SemiMarkovChain, and `{self.rvs[-1].name}` is not one."
            )
        return ChainModel(self.model, self.rvs[0])

    def prepare(self) -> set[Variable]:
        reading, parts = self.reading, self.reading.parts
        # Compiling takes seconds, and saves a tenth of a draw on a long series.
        long = reading.n_steps * reading.n_states > COMPILE_FROM
        pays = long if self.compiled is None else self.compiled
        options = self.compile_kwargs or (COMPILED if pays else {})
        self.tables = TableFunction(reading, options)
        self.impute = Imputer(reading, reading.missing, self.compile_kwargs)
        self.neutral = neutral_tables(reading)
        self.placeholder = placeholder_path(reading)
        self.bounded = [
            self.model.rvs_to_values[rv].name
            for rv in reading.space.moved_by(reading.chain)
            if rv not in reading.missing
        ]
        return value_ancestors([*reading.evidence.layout, parts.lengths, parts.P, parts.init])

    def _make_start_possible(self, point: Point) -> None:
        """PyMC refuses to start at logp -inf, and a default path knows nothing of the data."""
        tables = self.tables(point, 1)
        impossible = impossible_steps(tables).size
        if 0 < impossible < self.reading.n_steps:
            raise self.tables.explain(tables)
        path = self.path(point)
        if not impossible and np.isneginf(tables.emission[path, np.arange(path.size)]).any():
            pattern = np.where(np.isneginf(tables.emission), -np.inf, 0.0)
            drawn = draw_path(self.neutral._replace(emission=pattern), False, 0)
            if drawn.n_stays == 0:
                raise self.tables.explain(tables)
            if self.model.rvs_to_initial_values[self.reading.chain] is None:
                self.model.set_initval(self.reading.chain, drawn.path)
                self.placeholder = drawn.path

    @property
    def reach(self) -> int:
        return self.tables.reach

    @reach.setter
    def reach(self, value: int) -> None:
        self.tables.reach = min(value, self.tables.longest)

    def settings(self) -> dict[str, Any]:
        return {"warm_start": self.warm_start}

    def begin_chain(self) -> None:
        self.tune, self.iteration, self.holding, self.reach = True, 0, True, FIRST_REACH
        self.last_call: float | None = None
        # Once glibc has freed a block this large, it keeps the kernel's work arrays between
        # draws, rather than returning them to the system and faulting every page in again.
        np.empty(30 * 2**20, "uint8")

    def rehearse(self, point: Point) -> None:
        """Compile what a draw needs, without the cost of one."""
        tables = self.tables(point, 1)
        draw_path(tables._replace(emission=np.full(tables.emission.shape, np.nan)), False, 0)
        self.impute(point, np.random.default_rng(0))

    def update(self, point: Point) -> tuple[Point, Stats]:
        self.holding = self.holding and self.tune and self.iteration < self.warm_start
        self.iteration += 1
        path: Any = self.path(point)
        if self.holding and self.iteration == 1 and np.array_equal(path, self.placeholder):
            fresh = self.watch.changed()
            emission = self.tables(point if fresh else self.start or point, 1).emission
            reading = self.read() if fresh else self.reading
            path = warm_path(self.rng, reading, self.neutral, emission, self.guide)
            self.holding = path is not None
        if self.holding:
            n_stays = Stays.of(path, self.reading.lengths).start.size
            loglik = np.nan
        else:
            path, loglik, n_stays = self._draw(point)
        point = self.with_path(point, path)
        return point, [{"marginal_loglik": loglik, "n_segments": n_stays}]

    def with_path(self, point: Point, path: np.ndarray) -> Point:
        """Move the path, and draw the missing values anew.

        A variable whose bounds follow the path keeps its value, not its transform.
        """
        moved = {self.var_names[0]: path}
        if self.bounded:
            space = self.reading.space
            again = space.point(space.draw(point) | moved)
            moved |= {name: again[name] for name in self.bounded}
        return self.impute(point | moved, self.rng)

    def _draw(self, point: Point) -> tuple[np.ndarray, float, int]:
        seed, began = self.seed(), thread_time()
        drawn, tables = self.tables.run(lambda t: draw_path(t, False, seed), point)
        if drawn.n_stays == 0:
            raise self.tables.explain(tables)
        self._warn_if_slow(began)
        return drawn.path, drawn.loglik.sum(), drawn.n_stays

    def _warn_if_slow(self, began: float) -> None:
        """Time this draw; in a planned run, the whole iteration."""
        now = thread_time()
        self.seconds.append(now - ((self.planned and self.last_call) or began))
        self.last_call, seconds = now, min(self.seconds)
        limit = 3600 * SLOW_HOURS / self.planned if self.planned else SLOW_SECONDS
        if self.warned or seconds <= limit:
            return
        self.warned, iterations = True, self.planned or 1000
        warnings.warn(
            f"One draw of the path takes {seconds:.1f} s, so {iterations:,} iterations take about "
            f"{seconds * iterations / 3600:.1f} hours of processor time. Draws are slow when stays "
            "are long and the data hardly tell the states apart or covariates act during them, or "
            "when a general `duration_dist` has covariates. Aggregate to a coarser step, or cut "
            "the series with `lengths`.",
            FitWarning,
            stacklevel=2,
        )

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool = False) -> Competence:
        return Competence.IDEAL if is_chain(var) else Competence.INCOMPATIBLE


STEP_METHODS.append(StateStep)
