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
from pymc_hsmm.graph.evaluate import FIRST_REACH, TableFunction
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.modes import ModeSearch
from pymc_hsmm.inference.pymc_internals import (
    STEP_METHODS,
    Competence,
    Stats,
    StepMethodState,
    chain_count,
    dataclass_state,
)
from pymc_hsmm.inference.starts.warm_path import neutral_tables, warm_path
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.paths import PathWriter
from pymc_hsmm.kernels.dispatch import draw_path, keep_work_arrays
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.symbolic.expressions import value_ancestors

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
        self.search: ModeSearch | None = kwargs.pop("_search", None)  # if the plan has made one
        super().__init__(vars, **kwargs)
        self.vars += self.paths.values[1:]
        self.warm_start = warm_start if self.reading.parameters else 0
        self.guide: np.ndarray | None = None  # whose labels the warm start takes, if `sample` tells
        self.warned = False
        self.planned: int | None = None  # iterations of all chains, if `sample` tells
        self.seconds = deque([0.0], SLOW_RUN)
        start = self.start or self.reading.space.initial_point
        self.paths.make_start_possible(start, self.tables(start, 1))
        self.begin_chain()

    def read(self) -> ChainModel:
        if len(self.rvs) != 1 or not is_chain(self.rvs[0]):
            raise UnsupportedModelError(
                f"StateStep updates one SemiMarkovChain, and `{self.rvs[-1].name}` is not one."
            )
        return ChainModel(self.model, self.rvs[0])

    def prepare(self) -> set[Variable]:
        reading, parts = self.reading, self.reading.parts
        self.tables = TableFunction(reading, self.compile_kwargs, taped=True)
        self.paths = PathWriter(reading, self.compile_kwargs)
        return value_ancestors([*reading.evidence.layout, parts.lengths, parts.P, parts.init])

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
        keep_work_arrays()

    def rehearse(self, point: Point) -> None:
        """Compile what a draw needs, without the cost of one."""
        tables = self.tables(point, 1)
        if self.search:
            self.search.rivals()
        draw_path(tables._replace(emission=np.full(tables.emission.shape, np.nan)), False, 0)
        self.paths.impute(point, np.random.default_rng(0))

    def update(self, point: Point) -> tuple[Point, Stats]:
        self.holding = self.holding and self.tune and self.iteration < self.warm_start
        self.iteration += 1
        path: Any = self.path(point)
        if self.holding and self.iteration == 1 and np.array_equal(path, self.paths.placeholder):
            path = self._first_path(point)
            self.holding = path is not None
        if self.holding:
            n_stays = Stays.of(path, self.reading.lengths).start.size
            loglik = np.nan
        else:
            path, loglik, n_stays = self._draw(point)
        point = self.paths.with_path(point, path, self.rng)
        return point, [{"marginal_loglik": loglik, "n_segments": n_stays}]

    def _first_path(self, point: Point) -> np.ndarray | None:
        """Draw it around each rival mode in turn, if those are known, or else by a rough model."""
        fresh, search = self.watch.changed(), self.search
        if search and self.start and not fresh and search.marginal.reading is self.reading:
            mode = search.for_chain(chain_count(self.rng))
            return search.marginal.draw_path(
                search.around(mode, self.rng), search.point, self.seed()
            ).path
        emission = self.tables(point if fresh else self.start or point, 1).emission
        reading = self.read() if fresh else self.reading
        return warm_path(self.rng, reading, neutral_tables(reading), emission, self.guide)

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
