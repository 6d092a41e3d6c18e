"""Hamiltonian moves of the parameters, with the states summed out."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.marginal import with_chain
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.density import Density
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.modes import Mode, ModeSearch
from pymc_hsmm.inference.moves.hamiltonian import Position, hamiltonian_move
from pymc_hsmm.inference.pymc_internals import Stats, StepMethodState, chain_count, dataclass_state
from pymc_hsmm.inference.starts.warm_path import tells_states_apart
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.paths import PathWriter
from pymc_hsmm.inference.tuning.metrics import fisher_root
from pymc_hsmm.inference.tuning.step_size import adapted
from pymc_hsmm.symbolic.expressions import value_ancestors

TRAJECTORY_LENGTHS = (1.1, 2.5)  # in standard deviations; each move's is drawn between these
TARGET_ACCEPT = 0.8
FIRST_WINDOW = 15  # tuning iterations until the metric is estimated, and again at each doubling
MAX_STEPS = 128  # of one trajectory


@dataclass_state
class MarginalStepState(StepMethodState):
    tune: bool
    iteration: int
    step_size: float
    root: np.ndarray
    visited: np.ndarray


class MarginalStep(ChainStep):
    """Update parameters by Hamiltonian Monte Carlo, with the states summed out.

    Where states overlap, the path pins the parameters and the parameters pin the path, so that a
    Gibbs sampler creeps. This step moves as if there were no path, and then draws one, with any
    missing observations. So it needs no `StateStep`, and may stand anywhere among other steps. It
    also takes a model from `marginalize`, which has no path to draw.

    A chain that tunes begins at a random point around a mode of the posterior, whose curvature is
    its first metric. Modes are sought from several data-driven paths, or from the `initvals` if
    those tell the states apart. About 100 tuning iterations are enough for most models.

    Parameters
    ----------
    vars : list, optional
        Continuous parameters of a model with a chain; by default all of them.
    target_accept : float
        The share of trajectories that tuning aims to have accepted, without halving their steps.
    **kwargs
        Those of any PyMC step: `model`, `rng` and `compile_kwargs`.

    Notes
    -----
    Sampler stats: `marginal_acceptance`, `n_gradients`, `diverging`, and those of `StateStep`.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_hsmm as hsmm
    >>> with hsmm.build_model(hsmm.simulate_lake(200, random_seed=0).data, y="y"):  # simulated
    ...     step = hsmm.MarginalStep()
    ...     idata = pm.sample(20, tune=20, chains=1, step=step, progressbar=False)
    >>> idata.posterior["states"].shape
    (1, 20, 200)
    """

    name = "hsmm_marginal"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "marginal_acceptance": (np.float64, []),
        "n_gradients": (np.int64, []),
        "marginal_loglik": (np.float64, []),
        "n_segments": (np.int64, []),
        "diverging": (bool, []),
    }
    _state_class = MarginalStepState

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        target_accept: float = TARGET_ACCEPT,
        **kwargs: Any,
    ) -> None:
        if not 0 < target_accept < 1:
            raise ValueError(f"`target_accept` must lie between 0 and 1, not {target_accept!r}.")
        self.target_accept = target_accept
        self.search: ModeSearch = kwargs.pop("_search", None)
        if vars is None:
            model = pm.modelcontext(kwargs.get("model"))
            parameters = ChainModel(with_chain(model)).parameters
            vars = [model[rv.name] for rv in parameters if rv.dtype.startswith("float")]
            if not vars:
                raise UnsupportedModelError("MarginalStep needs a continuous parameter to update.")
        super().__init__(vars, **kwargs)
        if self.paths is not None:
            self.vars += self.paths.values
            start = self.search.point
            self.paths.make_start_possible(start, self.marginal.tables(self.search.start, start)[0])
        self.begin_chain()

    def read(self) -> ChainModel:
        model = with_chain(self.model)
        return ChainModel.around(model, model[self.rvs[0].name])

    def prepare(self) -> set[Variable]:
        reading = self.reading
        if self.search is None or self.search.marginal.reading is not reading:
            rvs = [reading.model[rv.name] for rv in self.rvs]
            marginal = MarginalDensity(reading, rvs, self.compile_kwargs)
            marginal.require_gradient()
            self.search = ModeSearch(marginal, reading.space.initial_point)
        self.marginal = self.search.marginal
        has_path = reading.model is self.model
        self.paths = PathWriter(reading, self.compile_kwargs) if has_path else None
        self.last: tuple[bytes, Position] | None = None
        parts = reading.parts
        return value_ancestors([*reading.evidence.layout, parts.lengths])

    def settings(self) -> dict[str, Any]:
        return {"target_accept": self.target_accept}

    def begin_chain(self) -> None:
        self.tune, self.iteration, self.last = True, 0, None
        size = self.search.scales.size
        self.step_size = 1.2 * max(size, 4) ** -0.25
        self.root, self.visited = np.zeros((0, 0)), np.zeros((0, 2, size))

    def _mode_for(self, point: Point, x: np.ndarray) -> Mode | None:
        """Return the mode that a chain's first point belongs to, or else each rival in turn."""
        search, name = self.search, self.reading.chain.name
        rivals = search.rivals()  # first, so that no chain's start depends on another's
        if self.paths is not None and not np.array_equal(point[name], self.paths.placeholder):
            return search.from_vector(search.fitted_to(point[name], x))
        was_given = not np.array_equal(x, search.start)
        if not rivals or (
            was_given and tells_states_apart(self.marginal.tables(x, point)[0].emission)
        ):
            return search.from_vector(x)
        return search.for_chain(chain_count(self.rng))

    def _start(self, point: Point, x: np.ndarray) -> np.ndarray:
        """Take the first metric from a mode. Only a chain that tunes is moved there."""
        if (mode := self._mode_for(point, x)) is None:
            raise ValueError("The posterior is zero where the chain starts. Give `initvals`.")
        self.root = mode.root
        return self.search.around(mode, self.rng) if self.tune else x

    def _position(self, point: Point, density: Density, x: np.ndarray) -> Position:
        """The last move's gradient serves again, unless another step has changed something."""
        if self.last and self.last[0] == self._key(point, x) and not self.watch.changed():
            return self.last[1]
        return Position.of(density, x)

    def _key(self, point: Point, x: np.ndarray) -> bytes:
        others = (np.asarray(point[own.name]).tobytes() for own in self.marginal.others)
        return b"".join([x.tobytes(), *others])

    def _learn(self, position: Position, success: float) -> None:
        step_size = adapted(self.step_size, success, self.target_accept, self.iteration)
        self.step_size = float(np.clip(step_size, TRAJECTORY_LENGTHS[1] / MAX_STEPS, 1.5))
        self.visited = np.concatenate([self.visited, [[position.x, position.gradient]]])
        windows, rest = divmod(self.iteration, FIRST_WINDOW)
        if rest == 0 and windows.bit_count() == 1:
            recent = self.visited[len(self.visited) // 4 :]
            self.root = fisher_root(self.root, recent[:, 0], recent[:, 1], self.search.angles)

    def update(self, point: Point) -> tuple[Point, Stats]:
        marginal, rng, n_calls = self.marginal, self.rng, self.marginal.n_calls
        density, x = marginal.given(point), marginal.coordinates.flatten(point)
        with np.errstate(all="ignore"):
            if self.root.shape != (x.size, x.size):
                x = self._start(point, x)
                n_calls = marginal.n_calls
            position = self._position(point, density, x)
            length = rng.uniform(*TRAJECTORY_LENGTHS)
            n_steps = max(int(length / self.step_size + rng.random()), 1)
            moved = hamiltonian_move(rng, density, position, self.root, self.step_size, n_steps)
        self.iteration += 1
        if self.tune:
            self._learn(moved.position, moved.acceptance * moved.whole_steps)
        x = moved.position.x
        pieces = marginal.coordinates.split(x).items()
        point = point | {name: piece.astype(point[name].dtype) for name, piece in pieces}
        self.last = self._key(point, x), moved.position
        drawn = marginal.draw_path(x, point, self.seed())
        if self.paths is not None:
            point = self.paths.with_path(point, drawn.path, rng)
        stats = {
            "marginal_acceptance": moved.acceptance,
            "n_gradients": marginal.n_calls - n_calls,
            "marginal_loglik": drawn.loglik.sum(),
            "n_segments": drawn.n_stays,
            "diverging": moved.is_divergent and not self.tune,
        }
        return point, [stats]
