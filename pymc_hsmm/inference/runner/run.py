"""The one runner: chains advance by stretches, here or in workers, until they are long enough."""

import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pymc_hsmm._compat import Draws
from pymc_hsmm.errors import NoDrawsError
from pymc_hsmm.graph.model_logp import Point, Space
from pymc_hsmm.inference.plan import Plan
from pymc_hsmm.inference.pymc_internals import (
    CallbackDraw,
    Stats,
    first_points,
    get_random_generator,
    labelled_draws,
    new_traces,
    reserve,
    worker_context,
)
from pymc_hsmm.inference.runner.chains import Lengths, Sweep, advance_in_worker
from pymc_hsmm.inference.starts.support import require_inside_support
from pymc_hsmm.workers import WorkerDiedError, Workers, can_start_workers

MAX_DEATHS = 2  # of one chain's workers in a row, before the chain is given up
_log = logging.getLogger("pymc")
_NOT_STARTED = (
    "The workers could not start. Where they are not forked they import the main script again, "
    'which therefore needs `if __name__ == "__main__":` around its work. Or set cores=1.'
)


class Run:
    """The chains of a plan, and what they have drawn.

    With a number of draws, each chain runs to its end before the next begins, as in `pm.sample`.
    With draws="auto" they run side by side.
    """

    def __init__(self, plan: Plan, names: Sequence[str], initvals: Any, resumable: bool) -> None:
        self.plan, self.arguments = plan, plan.options.arguments
        steps, n_chains = plan.steps, plan.options.chains  # a step may give the path a start
        rngs = get_random_generator(self.arguments.get("random_seed")).spawn(n_chains)
        space = plan.readings[0].space
        space = space if space.model is plan.model else Space(plan.model)
        points = first_points(space, initvals, rngs)
        require_inside_support(plan.readings[0], points)
        self.cores = plan.options.cores if can_start_workers() else 1
        self.sweep = Sweep(steps, may_pause=resumable or plan.options.auto or self.cores > 1)
        self.chains = self.sweep.new_chains(points, rngs)
        self.traces = new_traces(plan.model, names, points, plan.options.compile_kwargs)
        self.lengths = Lengths(plan.tune, self.arguments.get("max_draws", self.arguments["draws"]))
        self.deaths: Counter[int] = Counter()
        self.began = time.perf_counter()
        self.workers: Workers | None = None

    @property
    def lost(self) -> list[int]:
        """The chains that were given up."""
        return [c for c, count in self.deaths.items() if count >= MAX_DEATHS]

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def close(self) -> None:
        if self.workers is not None:
            self.workers.close()

    def make_room(self, length: int) -> None:
        """Let every trace hold this many iterations."""
        for c, trace in enumerate(self.traces):
            reserve(trace, c, self.sweep.step, length)

    def _record(self, c: int, point: Point, stats: Stats) -> None:
        trace = self.traces[c]
        i, tune = len(trace), self.lengths.tune
        trace.record(point, stats, in_warmup=i < tune)
        if (callback := self.arguments.get("callback")) is not None:
            is_last = i + 1 == tune + self.lengths.draws
            callback(trace=trace, draw=CallbackDraw(c, is_last, i, i < tune, stats, point))

    def _next_chain(self, done: Mapping[int, int], until: int) -> int | None:
        """Choose among the chains that are free, by how many iterations each has `done`."""
        behind = [c for c, n in done.items() if n < until and c not in self.lost]
        if self.plan.options.auto:
            return min(behind, key=lambda c: done[c], default=None)
        return min(behind, key=lambda c: (done[c] == 0, c), default=None)

    def advance(self, until: int) -> bool:
        """Record one more stretch of some chain. Return False once all have reached `until`."""
        if self.cores > 1:
            return self._advance_in_workers(until)
        if (c := self._next_chain({x.number: x.done for x in self.chains}, until)) is None:
            return False
        record = partial(self._record, c)
        self.chains[c] = self.sweep.advance(self.chains[c], self.lengths, until, record)
        return True

    def _keep_workers_busy(self, chains: Sequence[Any], until: int) -> None:
        while self.workers is None or self.workers.any_idle:
            running = self.workers.running if self.workers else []
            free = {x.number: x.done for x in chains if x.number not in running}
            if (c := self._next_chain(free, until)) is None:
                return
            if self.workers is None:
                self.sweep.rehearse(self.chains[0].point)
                context = worker_context(self.arguments.get("mp_ctx"))
                self.workers = Workers(self.cores, self.sweep, context)
            self.workers.submit(c, advance_in_worker, chains[c], self.lengths, until)

    def _advance_in_workers(self, until: int) -> bool:
        self._keep_workers_busy(self.chains, until)
        if self.workers is None or not self.workers.running:
            return False
        c, outcome = self.workers.next_finished()
        if isinstance(outcome, WorkerDiedError):  # another worker does the stretch again
            self.deaths[c] += 1
            _log.warning("The worker of chain %d died, perhaps for lack of memory.", c)
            if self.lost and not self.workers.have_started:
                raise RuntimeError(_NOT_STARTED)
            return True
        if isinstance(outcome, BaseException):
            raise outcome
        chain, iterations = outcome
        self.deaths[c] = 0
        self._keep_workers_busy([*self.chains[:c], chain, *self.chains[c + 1 :]], until)
        for point, stats in iterations:
            self._record(c, point, stats)
        self.chains[c] = chain
        return True

    def arrays(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return the draws after tuning of equally long chains, as (chain, draw, ...)."""
        span = slice(self.lengths.tune, len(self.traces[0]))
        return {name: np.array([x.samples[name][span] for x in self.traces]) for name in names}

    def draws(self) -> Draws:
        """Return what has been drawn, as `pm.sample` would."""
        if all(len(trace) <= self.lengths.tune for trace in self.traces):
            if self.lost:
                raise ValueError(
                    "The workers kept dying during tuning, perhaps for lack of memory."
                )
            raise NoDrawsError("Sampling was interrupted before any chain had finished tuning.")
        tune = self.lengths.tune
        return labelled_draws(self.plan.model, self.traces, tune, self.seconds, self.arguments)

    def progress_bar(self) -> tqdm:
        hidden = self.arguments.get("quiet") or not self.arguments.get("progressbar", True)
        return tqdm(desc="Sampling", disable=hidden, initial=sum(map(len, self.traces)))
