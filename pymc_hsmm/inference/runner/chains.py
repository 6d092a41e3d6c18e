"""Chains of PyMC step methods that can be paused and resumed, which those of `pm.sample` cannot.

A chain is its point and the steps' `sampling_state`. It advances a stretch at a time, here or in
any worker, so the draws do not depend on the number of cores.
"""

import contextlib
import multiprocessing
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from typing import Any, NamedTuple

import cloudpickle
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.steps.base import Stats
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.interrupts import uninterrupted

STRETCH = 25  # iterations

Iteration = tuple[Point, Stats]
_worker_step: list[CompoundStep] = []


class Chain(NamedTuple):
    point: Point
    state: Any
    done: int = 0


def rehearse(steps: Sequence[BlockedStep | CompoundStep], point: Point) -> None:
    """Call each step once and undo it, so that forked chains inherit the compiled code."""
    for step in steps:
        if isinstance(step, StateStep):
            step.rehearse(point)
            continue
        state = step.sampling_state
        step.stop_tuning()
        with contextlib.suppress(ValueError, RuntimeError):  # a chain will meet it, and say so
            step.step(point)
        step.sampling_state = state


def _advance(
    step: CompoundStep, chain: Chain, tune: int, until: int
) -> tuple[Chain, list[Iteration]]:
    step.sampling_state = chain.state
    point, iterations, sweep = chain.point, [], uninterrupted(step.step)
    for i in range(chain.done, min(chain.done + STRETCH, until)):
        if i == chain.done < tune:  # tuning may have been taken up again
            for method in step.methods:
                method.tune = True
        if i == tune:
            step.stop_tuning()
        point, stats = sweep(point)
        iterations.append((point, stats))
    return Chain(point, step.sampling_state, chain.done + len(iterations)), iterations


def _start_worker(step: CompoundStep | bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    _worker_step[:] = [cloudpickle.loads(step) if isinstance(step, bytes) else step]


def _advance_in_worker(chain: Chain, tune: int, until: int) -> tuple[Chain, list[Iteration]]:
    return _advance(_worker_step[0], chain, tune, until)


class Chains:
    """Runs the chains side by side, so that they are about equally long at any moment."""

    def __init__(
        self, step: CompoundStep, chains: list[Chain], tune: int, cores: int, mp_ctx: Any = None
    ) -> None:
        self.step, self.chains, self.tune = step, chains, tune
        self.pool = None
        if min(cores, len(chains)) > 1 and not multiprocessing.current_process().daemon:
            named = mp_ctx is None or isinstance(mp_ctx, str)
            context = multiprocessing.get_context(mp_ctx) if named else mp_ctx
            payload = step if context.get_start_method() == "fork" else cloudpickle.dumps(step)
            self.pool = ProcessPoolExecutor(
                min(cores, len(chains)), context, _start_worker, (payload,)
            )

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(wait=False, cancel_futures=True)

    def advance(self, until: int) -> Iterator[tuple[int, list[Iteration]]]:
        """Yield a chain's number and its next iterations, until each has done that many."""
        running: dict[Future[Any], int] = {}
        while behind := [c for c, chain in enumerate(self.chains) if chain.done < until]:
            if self.pool is None:
                for c in behind:
                    self.chains[c], new = _advance(self.step, self.chains[c], self.tune, until)
                    yield c, new
                continue
            for c in [c for c in behind if c not in running.values()]:
                running[self.pool.submit(_advance_in_worker, self.chains[c], self.tune, until)] = c
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                c = running.pop(future)
                self.chains[c], new = future.result()
                yield c, new
