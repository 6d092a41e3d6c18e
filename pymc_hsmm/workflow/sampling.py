"""Sampling from end to end."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pymc_hsmm._compat import Draws, group, group_names, with_groups
from pymc_hsmm.diagnostics import checks
from pymc_hsmm.distributions.chain import is_chain
from pymc_hsmm.errors import warn
from pymc_hsmm.inference.plan import Plan, plan_for, read_request
from pymc_hsmm.inference.request import Request
from pymc_hsmm.inference.runner.chains import repeatable_arithmetic
from pymc_hsmm.inference.runner.resuming import seed_for
from pymc_hsmm.inference.sampler import draw
from pymc_hsmm.inference.starts.labelling import decide_the_labels
from pymc_hsmm.interrupts import sigterm_as_ctrl_c
from pymc_hsmm.posterior.fit import DOUBTS, STOPPED, Fit
from pymc_hsmm.posterior.link import attach
from pymc_hsmm.posterior.provenance import SAMPLER, record
from pymc_hsmm.posterior.relabel import aligned_after_sampling
from pymc_hsmm.predict.decoding import with_paths
from pymc_hsmm.spec.options import DurationUpdate, Method
from pymc_hsmm.storage.checkpoint import Checkpoint
from pymc_hsmm.symbolic.expressions import quick_graphs


def _without(idata: Draws, names: set[str]) -> Draws:
    groups = [name for name in ("posterior", "warmup_posterior") if name in group_names(idata)]
    return with_groups(
        idata, **{g: group(idata, g).drop_vars(names, errors="ignore") for g in groups}
    )


def _how(plan: Plan) -> dict[str, Any]:
    """Say how the draws were made: for a report's methods, and for `update` to do the same."""
    own, arguments = plan.options, plan.options.arguments
    options = {x: getattr(own, x) for x in ("method", "subsample", "duration_step", "temper")}
    options |= {x: arguments[x] for x in ("chains", "draws", "max_draws", "tune") if x in arguments}
    if "target_accept" in own.nuts:
        options["target_accept"] = own.nuts["target_accept"]
    return {"options": options, "steps": [[list(x.variables), x.step] for x in plan.blocks]}


def _finished(idata: Draws, plan: Plan, request: Request, check: bool) -> Draws:
    """Align the labels, add what was asked for beside the draws, and warn of failed checks."""
    reading, arguments = plan.readings[0], plan.options.arguments
    model = reading.model
    try:
        attach(idata, model, reading if len(plan.readings) == 1 else None)
        record(idata, SAMPLER, _how(plan))
        stored = all(rv.name in group(idata) for rv in reading.parameters)
        if readable := len(plan.readings) == 1 and stored:
            told = decide_the_labels(reading, arguments.get("initvals"))
            idata, separated = aligned_after_sampling(idata, reading, reorder=not told)
        else:
            warn(
                "Labels were not aligned nor the fit checked: that needs one SemiMarkovChain and "
                "all its parameters in `var_names`."
            )
        if plan.options.method != "gibbs" and set(request.needed) - set(group(idata)):
            rng = np.random.default_rng(arguments.get("random_seed"))
            idata = with_paths(Fit(idata, model, reading), rng, request.needed)
        quiet = {"model": model, "progressbar": False}
        if request.log_likelihood:
            pm.stats.compute_log_likelihood(idata, var_names=request.log_likelihood, **quiet)
        if request.log_prior:
            pm.stats.compute_log_prior(idata, var_names=request.log_prior, **quiet)
        if check:
            fit = Fit(idata, model, reading) if readable else None
            if fit is not None and not separated and fit.states.tolist() != [*range(fit.n_states)]:
                warn(
                    "Some states differ neither in level nor in spread, so their order, and with "
                    "it their names, are arbitrary. Use `relabel` with a key that tells them apart."
                )
            for row in checks.failed(idata, fit):
                warn(row)
        elif doubts := group(idata).attrs.get(DOUBTS):
            warn(doubts)
        idata = _without(idata, {x.name for x in model.unobserved_RVs} - set(request.kept))
    except (Exception, KeyboardInterrupt) as error:  # hours of sampling must not be lost here
        warn(f"The draws are returned as they are; aligning or checking them failed: {error!r}")
        if isinstance(error, KeyboardInterrupt):
            idata["posterior"].attrs[STOPPED] = "interrupted"
    return idata


def sample_unannounced(
    given: pm.Model,
    *,
    store_paths: bool | None = None,
    check: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    **arguments: Any,
) -> Draws:
    """Do the work of `sample`, for callers that know when the paths are left out."""
    model, options = read_request(given, **arguments)
    with contextlib.ExitStack() as stack:
        for context in (sigterm_as_ctrl_c(), repeatable_arithmetic(), quick_graphs()):
            stack.enter_context(context)
        own_steps = "step" in options.arguments and given is not model
        # A user's steps belong to their marginal model. Ours is made anew, for the present data.
        plan = plan_for(model, options, given if own_steps else None)
        if "step" in options.arguments and (
            options.subsample != "auto" or options.duration_step == "metropolis"
        ):
            warn("`subsample` and `duration_step` have no effect beside your own `step`.")
        settled = dict(options.arguments)
        store_paths = bool(store_paths) if options.method == "laplace" else store_paths
        request = Request.take(settled, plan.readings, store_paths)
        kept = None
        if checkpoint is not None and options.method != "laplace":
            kept = stack.enter_context(Checkpoint(Path(checkpoint).expanduser()))
            settled.setdefault("random_seed", seed_for(kept))
        plan = replace(plan, options=replace(options, arguments=settled))
        return _finished(draw(plan, request.to_draw(plan), kept), plan, request, check)


def sample(
    model: pm.Model | None = None,
    *,
    method: Method = "gibbs",
    subsample: float | str = "auto",
    duration_step: DurationUpdate = "auto",
    store_paths: bool | None = None,
    check: bool = True,
    temper: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **pm_sample_kwargs: Any,
) -> Draws:
    """Sample any model with a chain: follow its `plan`, align the labels, and warn of faults.

    Parameters
    ----------
    model : pm.Model, optional
        By default the one in context.
    method : "gibbs", "marginal" or "laplace"
        Draw path and parameters by the steps of `plan`, which are Gibbs sweeps or `MarginalStep`;
        run NUTS with the path summed out; or, for a first look, draw from a Normal around the best
        of several modes of that marginal posterior.
    subsample : float or "auto"
        `EmissionStep`'s rate. 1 gives the model's exact posterior, as "marginal" always does.
    duration_step : "auto", "nuts" or "metropolis"
        The update of the duration coefficients in a Gibbs sweep. "auto" is `DurationStep` where
        that is exact and NUTS was given no options, or else NUTS. The paper's is Metropolis.
    store_paths : bool, optional
        By default paths are stored while they take under 200 MB, but not by "laplace". Without
        them, our functions draw them again, but PyMC's do not, and a `FitWarning` says so.
    check : bool
        Run `check`, and give a `FitWarning` for each verdict that fails.
    temper : bool
        For chains that settle in different modes. Each chain then runs a ladder of easier models
        too, and swaps with them, at 10 to 30 times the cost of a draw. The sampler stats
        `round_trips`, `n_rungs` and `swap_acceptance` tell how that went, and so does `check`.
    checkpoint : path, optional
        A folder in which the run is kept as it goes. The same call then resumes from there, and
        ends with the draws of a run that never stopped. Other data or settings are refused.
    **pm_sample_kwargs
        As in `pm.sample`. The defaults are 4 chains of 1,000 tuning steps and 2,000 draws.
        With `draws="auto"`, chains go on until every parameter has an R-hat of at most 1.01 and
        a bulk ESS of at least 400; at `max_draws` (5,000) they stop, with a `FitWarning`. Ctrl-C
        and SIGTERM keep the draws so far.

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`. It carries its model.

    Examples
    --------
    >>> import pymc_hsmm as hsmm
    >>> lake = hsmm.simulate_lake(400, random_seed=0).data  # simulated
    >>> model = hsmm.build_model(lake, y="y")
    >>> idata = hsmm.sample(model, draws=20, tune=20, chains=1, progressbar=False, check=False)
    >>> idata.posterior["mu"].shape
    (1, 20, 3)
    """
    model = pm.modelcontext(model)
    idata = sample_unannounced(
        model,
        method=method,
        subsample=subsample,
        duration_step=duration_step,
        store_paths=store_paths,
        check=check,
        temper=temper,
        checkpoint=checkpoint,
        **pm_sample_kwargs,
    )
    chains = [rv for rv in model.free_RVs if is_chain(rv)]
    if any(rv.name not in group(idata) for rv in chains):
        warn(
            "The paths are not stored, so pm.sample_posterior_predictive would simulate new ones "
            "and not follow the fitted states. Give it hsmm.recover_states(idata), or a thinned "
            "part of that."
        )
    return idata
