"""Parallel tempering. Replicas swap their parameters with the states summed out."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.mode_mixture import mixtures_above
from pymc_hsmm.inference.moves.mode_jumps import Mixture, jump
from pymc_hsmm.inference.pymc_internals import BlockedStep, CompoundStep, Stats, begin_chain
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.duration import DurationStep
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.inference.tuning.ladder import FIRST_RUNGS, Bridge, Heat, Stages, respaced
from pymc_hsmm.kernels.dispatch import draw_path
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.tables import Tables

_WIDE = Heat(dispersion=0.3)  # where Poisson stays begin, until the data have said how wide
NOTE_EVERY, MOST_NOTES = 4, 250  # tuning iterations between starts for the search for modes
MOST_BLOCKS = 8  # of coefficients, that jump one at a time as well as together
LADDER_EVERY = 3  # iterations, once the modes are mapped. It is odd, so that the pairs alternate.
_NEW, _CLIMBING, _FALLING = range(3)


class RungSteps(NamedTuple):
    """The steps of one rung, before and after the draw of its path."""

    before: list[BlockedStep]
    after: list[BlockedStep]

    @property
    def steps(self) -> list[BlockedStep]:
        return [*self.before, *self.after]


@dataclass
class Progress:
    """`points` and `legs` belong to the replicas and move with them. The rest is by rung."""

    bridge: Bridge
    iteration: int = 0
    places: np.ndarray = field(default_factory=lambda: np.ones(1))
    points: list[Point] = field(default_factory=list)
    legs: list[int] = field(default_factory=list)
    swaps: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))  # tried, and accepted
    stays: np.ndarray = field(default_factory=lambda: np.zeros(1))  # summed over iterations
    round_trips: int = 0
    visited: list[np.ndarray] = field(default_factory=list)  # coefficients, during tuning
    # The fields of each `Mixture`: a checkpoint knows only the classes that a fresh step holds.
    modes: list[tuple[np.ndarray, ...]] = field(default_factory=list)
    is_mapped: bool = False


class TemperedStepState(NamedTuple):
    """`steps` holds the state of the path's step, of the cold ones, and of each rung's."""

    tune: bool
    rng: np.random.Generator
    progress: Progress
    steps: list[Any]


def _run(steps: Sequence[BlockedStep], point: Point, stats: dict[str, Any]) -> Point:
    for step in steps:
        point, [own, *_] = step.step(point)
        stats |= own | {"diverging": stats.get("diverging") or own.get("diverging", False)}
    return point


class TemperedStep(ChainStep):
    """Update every variable on each rung of a ladder, and swap with alternate neighbours.

    The lowest rung is the model itself, and takes the `cold` steps. Each other takes its own copy
    of the `hot` ones. With `widen` the rungs make Poisson stays negative binomial; otherwise they
    weaken the evidence. Tuning first cools all replicas from the top, and then spaces the rungs.
    With `widen` it also maps the modes, between which the lowest rung then jumps directly.
    """

    name = "hsmm_tempered"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "round_trips": (np.int64, []),
        "swap_acceptance": (np.float64, []),
        "n_rungs": (np.int64, []),
        "diverging": (bool, []),
    }

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        states: StateStep,
        cold: RungSteps,
        hot: RungSteps,
        widen: bool,
        n_tune: int,
        **kwargs: Any,
    ) -> None:
        self.states, self.cold, self.hot = states, cold, hot
        self.widen, self.n_tune = widen, n_tune
        super().__init__(vars, **kwargs)
        kinds = dict(self.stats_dtypes_shapes)
        for step in [states, *cold.steps]:
            kinds |= step.stats_dtypes_shapes if isinstance(step, ChainStep) else {}
        self.stats_dtypes = [{name: dtype for name, (dtype, _) in kinds.items()}]
        self.stats_dtypes_shapes = kinds  # type: ignore[misc]
        self.begin_chain()

    def prepare(self) -> set[Variable]:
        """Wider stays leave the emissions alone, so the modes differ in the stays' coefficients."""
        steps = [step for step in self.hot.before if isinstance(step, DurationStep)]
        self.marginal = None
        if self.widen and steps:
            members, ends, _ = steps[0].blocks
            self.blocks = np.split(members, ends[1:-1]) if ends.size <= MOST_BLOCKS + 1 else []
            with contextlib.suppress(UnsupportedModelError):
                self.marginal = MarginalDensity(self.reading, steps[0].rvs, self.compile_kwargs)
        return set()

    def settings(self) -> dict[str, Any]:
        own = [x.settings() for x in (self.states, *self.cold.steps) if isinstance(x, ChainStep)]
        return {"tune": self.n_tune, "steps": own}

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self.rng.integers(2**63))

    def _copied(self, sweep: RungSteps) -> RungSteps:
        """The copies share compiled functions, but not what they learn."""
        copies = RungSteps(*([copy.copy(step) for step in steps] for steps in sweep))
        for step in copies.steps:
            step.rng = self._generator()
        return copies

    def begin_chain(self) -> None:
        self.tune = True
        own = CompoundStep([self.states, *self.cold.steps, *self.hot.steps])
        begin_chain(own, self._generator(), max(self.n_tune, 1), 1)
        weak = Bridge.weakening(self.reading.n_steps)
        self.progress = Progress(Bridge(_WIDE) if self.widen else weak)
        self.rungs = [self._copied(self.hot)]

    def inner_steps(self) -> list[BlockedStep]:
        return [self.states, *self.cold.steps, *(x for rung in self.rungs for x in rung.steps)]

    def stop_tuning(self) -> None:
        self.tune = False
        for step in self.inner_steps():
            step.stop_tuning()

    @property
    def sampling_state(self) -> TemperedStepState:
        rng, progress = copy.deepcopy((self.rng, self.progress))
        of_steps = [step.sampling_state for step in self.inner_steps()]
        return TemperedStepState(self.tune, rng, progress, of_steps)

    @sampling_state.setter
    def sampling_state(self, state: TemperedStepState) -> None:
        self.rungs = [self._copied(self.hot) for _ in state.progress.places]
        self.tune = state.tune
        self.rng, self.progress = copy.deepcopy((state.rng, state.progress))
        for step, its in zip(self.inner_steps(), state.steps, strict=True):
            step.sampling_state = its

    def _draw(self, point: Point, heat: Heat, known: dict[int, Tables] | None = None) -> PathDraw:
        """`known` keeps each point's tables, which wider stays need not evaluate again."""
        seed, known = self.seed(), known if self.widen and known is not None else {}

        def kernel(tables: Tables) -> PathDraw:
            if heat.dispersion:
                log_alpha = np.full(tables.log_alpha.shape, -np.log(heat.dispersion))
                tables = tables._replace(log_alpha=log_alpha)
            return draw_path(tables, False, seed)

        if id(point) in known:
            return kernel(known[id(point)])
        drawn, known[id(point)] = self.states.tables.run(kernel, point, heat.power)
        return drawn

    def _lay_out(self, places: np.ndarray) -> None:
        """Give each new place the replica and the steps of the nearest old one."""
        progress = self.progress
        nearest = np.abs(places[:, None] - progress.places).argmin(axis=1)
        self.rungs = [self._copied(self.rungs[k]) for k in nearest]
        progress.points = [progress.points[k] for k in nearest]
        progress.places, progress.legs = places, [_NEW] * places.size
        progress.swaps, progress.round_trips = np.zeros((2, places.size - 1)), 0
        progress.stays = np.zeros(places.size)

    def _bridge_for(self, point: Point) -> Bridge:
        """Reach beyond the spread of stays that the data favour, where the modes have merged."""
        trials = np.geomspace(1e-3, 1, 13)
        drawn = [self._draw(point, Heat(x)) for x in trials]
        best = int(np.argmax([x.loglik.sum() for x in drawn]))
        stay = self.reading.n_steps / max(drawn[best].n_stays, 1)
        return Bridge(Heat(max(1.5 * trials[best], 6 / stay)), stay)

    def _adapt(self) -> float:
        """Go through the stages of tuning. Return the place of the lowest rung."""
        progress, stages = self.progress, Stages.between(self.states.warm_start, self.n_tune)
        i = progress.iteration
        if progress.places.size == 1 and (i >= stages.settled or not self.tune):
            if self.widen:
                progress.bridge = self._bridge_for(progress.points[0])
            self._lay_out(np.linspace(0, 1, FIRST_RUNGS))
        elif self.tune and i in stages.respacings and progress.swaps[0].all():
            rejections = 1 - progress.swaps[1] / progress.swaps[0]
            stays = progress.stays if self.widen else None
            self._lay_out(respaced(progress.places, rejections, stays))
        elif i in (stages.annealed, self.n_tune):
            progress.swaps[:], progress.stays[:], progress.round_trips = 0, 0, 0
            progress.legs = [_NEW] * progress.places.size
        return stages.lowest_place(i) if self.tune else 0.0

    def _jump(self, marginal: MarginalDensity, is_cold: bool) -> None:
        """Note where the replicas go during tuning. Then let the lowest jump between the modes."""
        progress, layout = self.progress, marginal.coordinates
        points, i = progress.points, progress.iteration
        if self.tune:
            mapped = Stages.between(self.states.warm_start, self.n_tune).mapped
            if i < mapped and i % max(NOTE_EVERY, self.n_tune // MOST_NOTES) == 0:
                rung = self.rng.integers((len(points) + 1) // 2)  # hotter ones lead to poor modes
                progress.visited.append(layout.flatten(points[rung]))
            elif i == mapped:
                visited = np.array(progress.visited[::-1])
                found = mixtures_above(marginal, points[0], visited, self.blocks)
                progress.modes = list(map(tuple, found))
                progress.visited, progress.is_mapped = [], True
        if is_cold and progress.modes:
            mixtures = [Mixture(*fields) for fields in progress.modes]
            density, x = marginal.given(points[0]), layout.flatten(points[0])
            points[0] = points[0] | layout.split(jump(self.rng, density.value, x, mixtures))

    def exchange(self, heats: list[Heat]) -> list[PathDraw]:
        """Propose swaps to alternate pairs, and draw each replica's path on the rung it gets.

        Only as many of the lowest rungs take part as there are `heats`.
        """
        progress = self.progress
        points, legs = progress.points, progress.legs
        draw = partial(self._draw, known={})
        drawn = [draw(point, heat) for point, heat in zip(points, heats, strict=False)]
        for point, own in zip(points, drawn, strict=False):
            if own.n_stays == 0:
                raise self.states.tables.explain(self.states.tables(point))
        for k in range(progress.iteration % 2, len(heats) - 1, 2):
            swapped = [draw(points[k + 1], heats[k]), draw(points[k], heats[k + 1])]
            gain = sum(x.loglik.sum() if x.n_stays else -np.inf for x in swapped)
            gain -= drawn[k].loglik.sum() + drawn[k + 1].loglik.sum()
            progress.swaps[:, k] += 1, np.exp(min(gain, 0))
            if gain > -self.rng.standard_exponential():
                drawn[k : k + 2] = swapped
                points[k], points[k + 1] = points[k + 1], points[k]
                legs[k], legs[k + 1] = legs[k + 1], legs[k]
        if len(heats) > 1:
            progress.round_trips += legs[0] == _FALLING
            legs[0], legs[-1] = _CLIMBING, _NEW if legs[-1] == _NEW else _FALLING
        return drawn

    def _sweeps(self, heats: list[Heat]) -> list[RungSteps]:
        for rung, heat in zip(self.rungs, heats, strict=True):
            for step in rung.steps:
                step.heat = heat
        return [self.cold if heats[0] == Heat() else self.rungs[0], *self.rungs[1:]]

    def update(self, point: Point) -> tuple[Point, Stats]:
        progress, states = self.progress, self.states
        stats: dict[str, Any] = {
            name: np.nan if np.dtype(kind).kind == "f" else 0
            for name, kind in self.stats_dtypes[0].items()
        }
        own = dict(stats)
        progress.points[:1] = [point]
        if self.tune and progress.iteration < states.warm_start:
            rung = self.rungs[0]
            for step in rung.steps:
                step.heat = _WIDE if self.widen else Heat()
            progress.points[0] = _run([*rung.before, states, *rung.after], point, own)
        else:
            lowest, states.holding = self._adapt(), False
            heats = [progress.bridge.at(lowest + (1 - lowest) * x) for x in progress.places]
            sweeps, points = self._sweeps(heats), progress.points
            if progress.is_mapped and not self.tune and progress.iteration % LADDER_EVERY:
                sweeps, heats = sweeps[:1], heats[:1]
            for k, sweep in enumerate(sweeps):
                points[k] = _run(sweep.before, points[k], {} if k else own)
            if self.marginal is not None:  # the exchange draws the path anew
                self._jump(self.marginal, heats[0] == Heat())
            drawn = self.exchange(heats)
            progress.stays[: len(drawn)] += [x.n_stays for x in drawn]
            for k, sweep in enumerate(sweeps):
                points[k] = states.paths.with_path(points[k], drawn[k].path, self.rng)
                points[k] = _run(sweep.after, points[k], {} if k else own)
            own |= {"marginal_loglik": drawn[0].loglik.sum(), "n_segments": drawn[0].n_stays}
        progress.iteration += 1
        tried, accepted = progress.swaps.sum(axis=1)
        own |= {"round_trips": progress.round_trips, "n_rungs": progress.places.size}
        own["swap_acceptance"] = accepted / tried if tried else np.nan
        return progress.points[0], [{name: own[name] for name in stats}]
