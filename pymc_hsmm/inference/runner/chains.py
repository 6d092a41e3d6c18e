"""Chains that can be paused and resumed, which those of `pm.sample` cannot.

A `Chain` is plain data. A `Sweep` holds the step methods, takes on any chain's state, and advances
it for a stretch. So the draws depend neither on the process that does so, nor on where the
stretches end.
"""

import contextlib
import copy
import time
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pytensor

from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.pymc_internals import (
    BlockedStep,
    CompoundStep,
    Stats,
    Step,
    begin_chain,
    flatten_steps,
)
from pymc_hsmm.inference.runner.plain_state import Decoder, Encoder, NotPlainError
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.inference.steps.tempering import TemperedStep
from pymc_hsmm.interrupts import uninterrupted

STRETCH = 25  # iterations at most
STRETCH_SECONDS = 1.0  # a stretch also ends with the first iteration that passes this

Iteration = tuple[Point, Stats]
_LIBRARIES = ("pymc", "pymc_hsmm", "pytensor")  # whose classes are not the user's
_WITHOUT_STATE = ("builtins", "logging", "numba", "pandas", "scipy", "xarray")  # as helpers


class Chain(NamedTuple):
    """A chain after `done` iterations: the `state` of its steps, and the `rng` they began with."""

    number: int
    point: Point
    state: Any
    rng: Any
    done: int = 0


class Lengths(NamedTuple):
    """A chain tunes until iteration `tune`, and may then make up to `draws` draws."""

    tune: int
    draws: int


def repeatable_arithmetic() -> contextlib.AbstractContextManager[Any]:
    """With fastmath, code fresh from Numba's compiler rounds otherwise than code from its cache."""
    return pytensor.config.change_flags(numba__fastmath=False)


def _is_foreign(thing: object) -> bool:
    return type(thing).__module__.partition(".")[0] not in _LIBRARIES


def _is_ours(step: BlockedStep) -> bool:
    return isinstance(step, ChainStep) and not _is_foreign(step)


def _plain_attributes(
    owner: object, seen: set[int], path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the path and value of each attribute that is plain data, also within helper objects."""
    seen.add(id(owner))
    for name, value in vars(owner).items():
        if not _is_foreign(value) or isinstance(value, ModuleType | type | FunctionType):
            continue
        if not hasattr(value, "__dict__"):
            with contextlib.suppress(NotPlainError):
                Encoder({})(value)
                yield (*path, name), value
        elif id(value) not in seen and not type(value).__module__.startswith(_WITHOUT_STATE):
            yield from _plain_attributes(value, seen, (*path, name))


def _undeclared_state(step: BlockedStep) -> dict[tuple[str, ...], Any]:
    if _is_ours(step):
        return {}
    if _is_foreign(step):
        return dict(_plain_attributes(step, set()))
    # PyMC's own leave out a counter or two, such as the `divergences` of NUTS.
    return {(name,): x for name, x in vars(step).items() if isinstance(x, int | float)}


def _declared_state(step: BlockedStep) -> Any:
    try:
        return step.sampling_state
    except AttributeError:  # a user's step that inherits fields which it never sets
        return None


class Sweep:
    """The step methods of one iteration.

    Our steps and PyMC's declare what they learn in their `sampling_state`. A user's own step need
    not. So if chains may be paused, each also keeps its own values of such a step's attributes.
    """

    def __init__(self, steps: Sequence[Step], may_pause: bool) -> None:
        self.step = steps[0] if len(steps) == 1 else CompoundStep(steps)
        self.methods, self.may_pause = flatten_steps(self.step), may_pause
        self.classes: dict[str, type] = {}
        self.holds: tuple[int, int] | None = None  # a chain's number, and its iteration

    def new_chains(self, points: Sequence[Point], rngs: Sequence[Any]) -> list[Chain]:
        fresh, pairs = self.state(), enumerate(zip(points, rngs, strict=True))
        return [Chain(c, point, fresh, Encoder({})(rng)) for c, (point, rng) in pairs]

    def state(self, strict: bool = False) -> Any:
        """Return the state of the steps as plain data."""
        states = []
        for method in self.methods:
            undeclared = _undeclared_state(method) if self.may_pause else {}
            states.append((_declared_state(method), undeclared))
        return Encoder(self.classes, strict)(states)

    def settings(self) -> list[Any]:
        """Return all that each step holds before its first iteration, but for its generators."""
        encode = Encoder({}, generators=False)
        return [
            encode(x.settings() if _is_ours(x) else [_declared_state(x), _undeclared_state(x)])
            for x in self.methods
        ]

    def load(self, state: Any) -> None:
        states = Decoder(self.classes)(state)
        for method, (declared, attributes) in zip(self.methods, states, strict=True):
            if declared is not None:
                method.sampling_state = declared
            for (*helpers, name), value in attributes.items():
                owner = method
                for helper in helpers:
                    owner = vars(owner)[helper]
                vars(owner)[name] = value

    def rehearse(self, point: Point) -> None:
        """Call each step once and undo it, so that forked workers inherit the compiled code."""
        state, self.holds = self.state(), None
        for method in self.methods:
            for step in method.inner_steps() if isinstance(method, TemperedStep) else [method]:
                if isinstance(step, StateStep):
                    step.rehearse(point)
                elif not _is_foreign(step):
                    step.stop_tuning()
                    with contextlib.suppress(ValueError, RuntimeError):  # a chain will say so
                        step.step(point)
        self.load(state)

    def advance(
        self, chain: Chain, lengths: Lengths, until: int, record: Callable[[Point, Stats], Any]
    ) -> Chain:
        """Run a chain on for a stretch, or to iteration `until`, and `record` each iteration."""
        held, self.holds = self.holds, None
        if held != (chain.number, chain.done):
            self.load(chain.state)
        if chain.done == 0:
            begin_chain(self.step, Decoder({})(chain.rng), lengths.tune, lengths.draws)
        point, iterate = copy.deepcopy(chain.point), uninterrupted(self.step.step)
        deadline = time.monotonic() + STRETCH_SECONDS
        for i in range(chain.done, min(chain.done + STRETCH, until)):
            if i == lengths.tune:
                self.step.stop_tuning()
            point, stats = iterate(point)
            point = {name: point[name] for name in chain.point}  # PyMC relies on their order
            record(point, stats)
            if time.monotonic() > deadline:
                break
        self.holds = chain.number, i + 1
        point = {name: np.array(x) for name, x in point.items()}
        return chain._replace(point=point, state=self.state(), done=i + 1)


def advance_in_worker(
    sweep: Sweep, chain: Chain, lengths: Lengths, until: int
) -> tuple[Chain, list[Iteration]]:
    """Return the chain after one more stretch, and the iterations of that."""

    def record(point: Point, stats: Stats) -> None:  # a step may write into its arrays again
        copied = {name: np.array(x) for name, x in point.items()}
        iterations.append((copied, [{k: copy.copy(x) for k, x in own.items()} for own in stats]))

    iterations: list[Iteration] = []
    with repeatable_arithmetic():
        return sweep.advance(chain, lengths, until, record), iterations
