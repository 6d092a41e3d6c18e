"""Follow a plan, from the starts to the draws."""

import contextlib
from collections.abc import Sequence
from typing import Any

import pymc as pm

from pymc_hsmm._compat import Draws, group, group_names, set_group
from pymc_hsmm.errors import NoDrawsError, warn
from pymc_hsmm.inference.laplace import laplace
from pymc_hsmm.inference.marginalize import marginalize
from pymc_hsmm.inference.plan import Plan
from pymc_hsmm.inference.pymc_internals import flatten_steps, is_population_step, kept_no_draws
from pymc_hsmm.inference.runner.resuming import Keeper, fingerprint
from pymc_hsmm.inference.runner.run import Run
from pymc_hsmm.inference.runner.stopping import Schedule, watched_names
from pymc_hsmm.inference.starts.chain_starts import marginal_starts
from pymc_hsmm.inference.starts.labelling import guiding_path
from pymc_hsmm.inference.steps.divergences import DIVERGING
from pymc_hsmm.posterior.convergence import MAX_R_HAT, MIN_ESS, Convergence
from pymc_hsmm.posterior.fit import STOPPED
from pymc_hsmm.posterior.verdict import listed
from pymc_hsmm.storage.checkpoint import Checkpoint


def was_interrupted(idata: Draws) -> bool:
    """Tell whether a fit holds fewer draws than were asked for."""
    return idata["posterior"].attrs.get(STOPPED) == "interrupted"


def draw(plan: Plan, names: Sequence[str], checkpoint: Checkpoint | None = None) -> Draws:
    """Return draws of the named variables of the plan's model."""
    options, reading = plan.options, plan.readings[0]
    initvals, seed = options.arguments.get("initvals"), options.arguments.get("random_seed")
    if options.method == "laplace":
        return laplace(reading, plan.model, names, options.arguments)

    obstacle = _against_the_runner(plan)
    if obstacle and (options.auto or checkpoint):
        asked = 'draws="auto"' if options.auto else "`checkpoint`"
        raise ValueError(
            f"{obstacle} cannot be used with {asked}, since only `pm.sample` can run it."
        )
    seed_as_given = fingerprint(seed)  # a generator changes as it is used
    if options.method == "gibbs":
        _brief_the_path_steps(plan)
    elif options.nuts_sampler == "pymc" or initvals is not None:
        initvals = marginal_starts(reading, initvals, options.chains, seed)
    if obstacle:
        return _with_one_flag(_by_pymc(plan, names, initvals))

    parameters = {rv.name for rv in reading.parameters if options.auto}  # to align the labels
    run = Run(plan, [*names, *parameters], initvals, resumable=checkpoint is not None)
    keeper = Keeper(checkpoint, run, seed_as_given) if checkpoint else None
    watched = watched_names(run) if options.auto else []
    return _with_one_flag(_to_the_end(run, watched, keeper))


def _brief_the_path_steps(plan: Plan) -> None:
    """Tell each `StateStep` of the plan how long the run is, and which labels to start from."""
    arguments = plan.options.arguments
    for step in plan.path_steps:
        step.planned = plan.options.n_iterations
        if arguments.get("initvals"):
            step.start = None  # each chain's own first point holds them
        elif len(plan.readings) == 1 and step.warm_start:
            step.guide = guiding_path(plan.readings[0])


def _against_the_runner(plan: Plan) -> str | None:
    """Name an argument or a step that needs `pm.sample` itself, if there is one."""
    if name := plan.options.for_pymc_alone:
        return f"`{name}`"
    steps = [x for step in plan.steps for x in flatten_steps(step)]
    return next((type(x).__name__ for x in steps if is_population_step(x)), None)


def _to_the_end(run: Run, watched: list[str], keeper: Keeper | None) -> Draws:
    schedule, stopped, found = Schedule.first(run.plan), None, Convergence()
    if keeper:
        schedule = keeper.resume(schedule)
    try:
        with contextlib.ExitStack() as stack:
            stack.callback(run.close)
            if keeper:
                stack.callback(keeper.close, schedule)
            bar = stack.enter_context(run.progress_bar())
            while stopped is None:
                until = run.lengths.tune + schedule.n_draws
                run.make_room(until)
                bar.total = until * len(run.chains)
                while run.advance(until):
                    bar.update(sum(chain.done for chain in run.chains) - bar.n)
                    if keeper:
                        keeper.save_if_due(schedule)
                if run.lost:
                    stopped = "interrupted"
                elif run.plan.options.auto:
                    stopped, found = schedule.look(run, watched)
                    bar.set_postfix_str(str(found))
                else:
                    break
    except KeyboardInterrupt:
        stopped = stopped or "interrupted"
    try:
        idata = run.draws()
    except KeyboardInterrupt:  # this takes a moment, and is all that keeps the draws
        idata = run.draws()
    if stopped:
        idata["posterior"].attrs[STOPPED] = stopped
        _say_why(run, idata, stopped, found, keeper)
    return idata


def _say_why(
    run: Run, idata: Draws, stopped: str, found: Convergence, keeper: Keeper | None
) -> None:
    if stopped == "ceiling":
        needed = f", where at most {MAX_R_HAT} and at least {MIN_ESS} are needed"
        anew = " (which starts the run again)" if keeper else ""
        warn(
            f"The fit has not converged at the limit of {run.lengths.draws:,} draws per chain: "
            f"{found}{'' if found.fault else needed}. See the other checks, raise "
            f"`max_draws`{anew}, or if the chains have settled in different modes try temper=True."
        )
    elif stopped == "interrupted":
        sizes, text = idata["posterior"].sizes, "Sampling was interrupted"
        if run.lost:
            which = listed([f"chain {c}" for c in sorted(run.lost)])
            text = f"The workers of {which} kept dying, perhaps for lack of memory"
        elif run.plan.options.auto:
            text += " before it had converged"
        text += f"; {sizes['draw']:,} draws per chain are kept"
        if sizes["chain"] < len(run.chains):
            text += f", of {sizes['chain']} of the {len(run.chains)} chains"
        warn(f"{text}." + (" Run it again to go on from the checkpoint." if keeper else ""))


def _by_pymc(plan: Plan, names: Sequence[str], initvals: Any) -> Draws:
    """Leave a run to `pm.sample`: that of another NUTS sampler, of a trace back end, and so on."""
    options, model = plan.options, plan.model
    arguments = {"nuts_sampler": "pymc", **options.arguments, "initvals": initvals}
    if plan.steps:
        arguments["step"] = plan.steps
    else:
        arguments |= options.step_options
    if options.nuts_sampler == "pymc":
        arguments.setdefault("init", "adapt_diag")  # a jitter of 1 could undo the start
    else:
        # nutpie takes its start from the model, and under PyMC 5 from nowhere else.
        model, arguments["initvals"] = marginalize(plan.readings[0].model), initvals and initvals[0]
    everything = {x.name for x in model.unobserved_RVs} == {*names} and not plan.steps
    try:
        idata = pm.sample(model=model, var_names=None if everything else names, **arguments)
    except ValueError as error:
        if kept_no_draws(error):
            raise NoDrawsError(str(error)) from None
        raise
    sizes = idata["posterior"].sizes
    if sizes["draw"] < arguments["draws"] or sizes["chain"] < options.chains:
        idata["posterior"].attrs[STOPPED] = "interrupted"
    return idata


def _with_one_flag(idata: Draws) -> Draws:
    """Make `diverging` one flag a draw, however many steps report it, and even if none does."""
    for name in {"sample_stats", "warmup_sample_stats"}.intersection(group_names(idata)):
        stats = group(idata, name)
        if DIVERGING in stats:
            extra = [dim for dim in stats[DIVERGING].dims if dim not in ("chain", "draw")]
            stats = stats.assign({DIVERGING: stats[DIVERGING].any(extra)}).drop_dims(extra)
        elif "draw" in stats.dims:
            stats = stats.assign({DIVERGING: (stats["chain"] < 0) & (stats["draw"] < 0)})
        set_group(idata, name, stats)
    return idata
