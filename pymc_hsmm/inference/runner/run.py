"""`draws="auto"`: tune, then draw until the chains agree."""

import contextlib
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.sampling.parallel import Draw
from pymc.step_methods.compound import CompoundStep
from pymc.util import get_random_generator
from tqdm.auto import tqdm

from pymc_hsmm._compat import Draws, begin_chain, labelled_draws
from pymc_hsmm.errors import NoDrawsError, warn
from pymc_hsmm.graph.evaluate import evaluator
from pymc_hsmm.inference.runner.chains import Chain, Chains
from pymc_hsmm.inference.steps.tempering import TemperedStep
from pymc_hsmm.posterior.parameters import diagnostics

R_HAT, ESS = 1.01, 400
FIRST_LOOK = 800  # draws of all chains together
CREEPING, RETUNE = 0.05, 500  # effective draws per draw; iterations
STOPPED = "stopped"  # the posterior's attribute: "converged", "ceiling" or "interrupted"

ARGUMENTS = {
    "draws", "max_draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "step",
    "initvals", "callback", "idata_kwargs", "compile_kwargs", "discard_tuned_samples", "mp_ctx",
    "compute_convergence_checks", "return_inferencedata", "nuts_sampler", "init",
}  # fmt: skip


class Agreement(NamedTuple):
    """The largest R-hat and the smallest bulk effective sample size."""

    r_hat: float
    ess: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Agreement":
        """Judge (chain, draw, scalar) draws. Scalars that never vary do not count."""
        if draws.shape[1] < 8:
            return cls(np.inf, 0.0)
        found = diagnostics(draws)
        varies = ~np.isnan(found["r_hat"])
        ess = np.nan_to_num(found["ess_bulk"][varies])
        return cls(found["r_hat"][varies].max(initial=1.0), ess.min(initial=np.inf))

    @property
    def reached(self) -> bool:
        return self.r_hat <= R_HAT and self.ess >= ESS

    @property
    def growth(self) -> float:
        """By what factor to lengthen the chains. Both shortfalls shrink as 1 / length."""
        return float(np.clip(max((self.r_hat - 1) / (R_HAT - 1), ESS / max(self.ess, 1)), 1.2, 1.6))

    def __str__(self) -> str:
        return f"R-hat {self.r_hat:.3f}, ESS {self.ess:.0f}"


def _sweep(model: pm.Model, options: Mapping[str, Any], point: Mapping[str, Any]) -> CompoundStep:
    """Return the given steps, and PyMC's choice for the variables that they leave."""
    given = options.get("step", [])
    steps = list(given) if isinstance(given, Sequence) else [given]
    if {x for step in steps for x in step.vars} != set(model.value_vars):
        compiling = {"initial_point": point, "compile_kwargs": options.get("compile_kwargs")}
        made = instantiate_steppers(model, *assign_step_methods(model, steps), **compiling)
        steps = made if isinstance(made, list) else [made]
    return CompoundStep(steps)


class _Run:
    """The chains, and what they have drawn."""

    def __init__(self, model: pm.Model, names: Sequence[str], options: Mapping[str, Any]) -> None:
        self.model, self.options, self.tune = model, options, options["tune"]
        n_chains, self.began = options["chains"], time.perf_counter()
        rngs = get_random_generator(options.get("random_seed")).spawn(n_chains)
        starts = make_initial_point_fns_per_chain(
            model=model, overrides=options.get("initvals"), chains=n_chains
        )
        points = [start(rng.integers(2**30)) for start, rng in zip(starts, rngs, strict=True)]
        step = _sweep(model, options, points[0])
        self.tempered = any(isinstance(x, TemperedStep) for x in step.methods)
        chains, fresh = [], step.sampling_state
        for point, rng in zip(points, rngs, strict=True):
            step.sampling_state = fresh
            begin_chain(step, rng, self.tune, options["max_draws"])
            chains.append(Chain(point, step.sampling_state))
        kept = model.replace_rvs_by_values([x for x in model.unobserved_RVs if x.name in names])
        function = evaluator(model.value_vars, kept, options.get("compile_kwargs"))
        first = dict(zip((x.name for x in kept), function(*points[0].values()), strict=True))
        shared = {"fn": function, "var_shapes": {name: x.shape for name, x in first.items()}}
        shared["var_dtypes"] = {name: x.dtype for name, x in first.items()}
        self.traces = [NDArray(model=model, vars=kept, **shared) for _ in chains]
        cores = options.get("cores") or min(4, os.cpu_count() or 1)
        self.chains = Chains(step, chains, self.tune, cores, options.get("mp_ctx"))

    def tune_again(self) -> None:
        """Count what has been drawn as tuning, and go on tuning for long enough to find a ridge."""
        self.tune = self.chains.tune = len(self.traces[0]) + RETUNE

    def extend(self, n_draws: int, bar: tqdm) -> None:
        """Run on until each chain has this many draws after tuning."""
        until, callback = self.tune + n_draws, self.options.get("callback")
        bar.total = until * len(self.traces)
        for c, trace in enumerate(self.traces):
            trace.setup(until - len(trace), c, self.chains.step.stats_dtypes)
        for c, iterations in self.chains.advance(until):
            trace = self.traces[c]
            for point, stats in iterations:
                i = len(trace)
                trace.record(point, stats, in_warmup=i < self.tune)
                if callback is not None:
                    callback(trace=trace, draw=Draw(c, False, i, i < self.tune, stats, point))
            bar.update(len(iterations))

    def scalars(self, names: Sequence[str]) -> np.ndarray:
        """Return the draws of some variables as (chain, draw, scalar)."""
        n = len(self.traces[0]) - self.tune
        return np.array(
            [
                np.hstack(
                    [
                        np.zeros((n, 0)),
                        *(x.get_values(name, self.tune).reshape(n, -1) for name in names),
                    ]
                )
                for x in self.traces
            ]
        )

    def draws(self) -> Draws:
        """Label the chains that have finished tuning, cut to the shortest of them."""
        traces = [trace for trace in self.traces if len(trace) > self.tune]
        if not traces:
            raise NoDrawsError("Sampling was interrupted before any chain had finished tuning.")
        length, seconds = min(map(len, traces)), time.perf_counter() - self.began
        warmup = not self.options.get("discard_tuned_samples", True)
        conversion = {"model": self.model} | self.options.get("idata_kwargs", {})
        return labelled_draws(
            [x[:length] for x in traces], self.tune, seconds, warmup, **conversion
        )


def sample_until_converged(
    model: pm.Model,
    names: Sequence[str],
    watched: Sequence[str],
    aligned_scalars: Callable[[Draws], np.ndarray] | None,
    options: Mapping[str, Any],
    may_retune: bool = False,
) -> Draws:
    """Draw the variables of these `names` until the `watched` ones have converged.

    `aligned_scalars` gives the draws that `check` would judge. That takes longer, so it is asked
    only to confirm, or when chains may have numbered the states differently. With
    `may_retune`, chains that creep at the first look are tuned for longer.
    """
    if unknown := sorted(options.keys() - ARGUMENTS):
        raise ValueError(f'`{unknown[0]}` does not go with draws="auto". Give a number of draws.')
    run, ceiling = _Run(model, names, options), options["max_draws"]
    n_draws, stopped = min(max(FIRST_LOOK // options["chains"], 100), ceiling), ""
    hidden = options.get("quiet") or not options.get("progressbar", True)
    with contextlib.closing(run.chains), tqdm(desc="Sampling", disable=hidden) as bar:
        try:
            while not stopped:
                run.extend(n_draws, bar)
                found = Agreement.of(run.scalars(watched))
                if aligned_scalars and (found.reached or found.r_hat > 1.3 or run.tempered):
                    found = Agreement.of(aligned_scalars(run.draws()))
                bar.set_postfix_str(str(found))
                if may_retune and found.ess < CREEPING * FIRST_LOOK and n_draws < ceiling:
                    run.tune_again()
                    may_retune = False
                    continue
                may_retune = False
                stopped = "converged" if found.reached else "ceiling" * (n_draws == ceiling)
                n_draws = min(25 * int(np.ceil(n_draws * found.growth / 25)), ceiling)
        except KeyboardInterrupt:
            stopped = "interrupted"
    idata = run.draws()
    idata["posterior"].attrs[STOPPED] = stopped
    if stopped == "ceiling":
        warn(
            f"The fit has not converged at the ceiling of {ceiling:,} draws a chain: {found}, "
            f"where at most {R_HAT} and at least {ESS} are needed. See the other checks, raise "
            "`max_draws`, or if the chains sit in different modes try temper=True."
        )
    elif stopped == "interrupted":
        size = idata["posterior"].sizes["draw"]
        warn(f"Sampling was interrupted before it had converged; {size:,} draws a chain are kept.")
    return idata
