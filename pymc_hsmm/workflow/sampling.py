"""Sampling from end to end."""

import contextlib
import gc
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_hsmm._compat import Draws, group, group_names, kept_no_draws, with_groups
from pymc_hsmm.diagnostics import checks
from pymc_hsmm.distributions.chain import is_chain
from pymc_hsmm.errors import NoDrawsError, warn
from pymc_hsmm.graph.chain_graph import find_chains
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.marginal import with_chain
from pymc_hsmm.inference import laplace
from pymc_hsmm.inference.marginalize import marginalize
from pymc_hsmm.inference.request import Request, sampler_options
from pymc_hsmm.inference.rules import choose_steps, tunes_quickly
from pymc_hsmm.inference.runner.chains import rehearse
from pymc_hsmm.inference.runner.run import sample_until_converged
from pymc_hsmm.inference.starts.labelling import decide_the_labels, guiding_path
from pymc_hsmm.inference.starts.start_values import start_values
from pymc_hsmm.inference.steps.emission import require_rate
from pymc_hsmm.inference.steps.ridge import RidgeStep
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.inference.temper import tempered
from pymc_hsmm.inference.tuning.scales import first_metric
from pymc_hsmm.posterior.fit import DOUBTS, Fit
from pymc_hsmm.posterior.link import attach
from pymc_hsmm.posterior.parameters import scalars
from pymc_hsmm.posterior.relabel import aligned, matched_by_emissions
from pymc_hsmm.predict.decoding import with_paths
from pymc_hsmm.spec.options import DRAWS, DURATION_UPDATES, METHODS, TUNE, DurationUpdate, Method
from pymc_hsmm.symbolic.expressions import peek

QUICK_TUNE, QUICK_HOLD = 125, 10  # iterations, when no step has a scale to learn


def _marginal_starts(reading: ChainModel, options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return each chain's `initvals`. A path among them starts the parameters at its best fit."""
    given = options.get("initvals", {})
    given = [given] * options["chains"] if isinstance(given, Mapping) else given
    if len(given) != options["chains"]:
        raise ValueError(f"`initvals` has {len(given)} entries, for {options['chains']} chains.")
    starts = [{getattr(key, "name", key): x for key, x in (own or {}).items()} for own in given]
    paths = [own.pop(reading.chain.name, None) for own in starts]
    for path in paths:
        labels = np.arange(reading.n_states)
        if path is not None and not (
            np.shape(path) == (reading.n_steps,) and np.isin(path, labels).all()
        ):
            raise ValueError(
                f"The initial `{reading.chain.name}` needs one of {labels.tolist()} for each of "
                f"{reading.n_steps} steps."
            )
    hidden = {x.name for rv in reading.missing for x in (rv, reading.model.rvs_to_values[rv])}
    starts = [{name: x for name, x in own.items() if name not in hidden} for own in starts]
    seeds = np.random.default_rng(options.get("random_seed")).integers(2**32, size=len(starts))
    open_ = [i for i, own in enumerate(starts) if paths[i] is not None or not own]
    paths = [None if paths[i] is None else np.array(paths[i], "int16") for i in open_]
    guide = guiding_path(reading) if any(path is None for path in paths) else None
    fitted = start_values(reading, seeds[open_].tolist(), paths, guide) if open_ else []
    for i, own in zip(open_, fitted, strict=True):
        starts[i] = own | starts[i]
    return starts


def _nuts_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take what is meant for NUTS out of the arguments of `pm.sample`."""
    nuts = dict(options.pop("nuts", {}))
    if "target_accept" in options:
        nuts["target_accept"] = options.pop("target_accept")
    return nuts


def _aligned(idata: Draws, reading: ChainModel, reorder: bool = True) -> tuple[Draws, bool]:
    """A tempered chain can come back from its hot rungs with other labels."""
    fit = Fit(idata, reading.model, reading)
    if fit.round_trips is not None and (keys := matched_by_emissions(fit)) is not None:
        fit = Fit(aligned(fit, keys, True)[0], reading.model, reading)
    return aligned(fit, None, False, reorder)


def _run(
    model: pm.Model,
    readings: list[ChainModel],
    names: list[str],
    options: dict[str, Any],
    may_retune: bool = False,
) -> Draws:
    """Draw the variables of these `names`, for a number of draws or until they converge."""
    if options["draws"] != "auto":
        everything = {x.name for x in model.unobserved_RVs} == {*names} and "step" not in options
        return pm.sample(model=model, var_names=None if everything else names, **options)
    reading = readings[0]
    short = [x for x in reading.model.unobserved_RVs if not any(r.reads_path(x) for r in readings)]
    names = list(dict.fromkeys([*names, *(x.name for x in short if x in reading.parameters)]))
    sizes = [np.size(x) for x in peek(short)]
    watched = [
        x.name
        for x, size in zip(short, sizes, strict=True)
        if x.name in names and size < max(reading.n_steps, 50)
    ]

    def aligned_scalars(idata: Draws) -> np.ndarray:
        return scalars(Fit(_aligned(idata, reading)[0], reading.model, reading), derived=True)[1]

    alone = len(readings) == 1
    return sample_until_converged(
        model, names, watched, aligned_scalars if alone else None, options, may_retune
    )


def _names_without_path(reading: ChainModel, marginal: pm.Model, request: Request) -> list[str]:
    names, wanted = [x.name for x in marginal.unobserved_RVs], {*request.needed}
    if wanted - {*names}:  # the paths are drawn from all the parameters
        wanted |= {rv.name for rv in reading.parameters}
    return [name for name in names if name in wanted]


def _approximate(reading: ChainModel, request: Request, options: dict[str, Any]) -> Draws:
    if unknown := sorted(options.keys() - laplace.ARGUMENTS):
        raise ValueError(f'`{unknown[0]}` does not go with method="laplace", which runs no chains.')
    several = not isinstance(options.get("initvals", {}), Mapping)
    n_starts = len(options["initvals"]) if several else laplace.STARTS
    starts = _marginal_starts(reading, options | {"chains": n_starts})
    marginal = marginalize(reading.model, initvals=False)
    names = _names_without_path(reading, marginal, request)
    return laplace.laplace(reading, marginal, starts, names, options)


def _sample_marginal(reading: ChainModel, request: Request, options: dict[str, Any]) -> Draws:
    own, auto = options.setdefault("nuts_sampler", "pymc") == "pymc", options["draws"] == "auto"
    if auto and not own:
        raise ValueError('Another `nuts_sampler` needs a number of draws, not "auto".')
    options.setdefault("tune", TUNE // 2)
    if own or "initvals" in options:
        starts = _marginal_starts(reading, options)
        options["initvals"] = starts if own else starts[0]
    if own:
        options.setdefault("init", "adapt_diag")  # a jitter of 1 could undo the start
    # nutpie takes its start from the model, and under PyMC 5 from nowhere else.
    marginal = marginalize(reading.model, initvals=not own)
    if own and "step" not in options and all(rv.dtype.startswith("f") for rv in marginal.free_RVs):
        rvs = [reading.model[rv.name] for rv in marginal.free_RVs]
        metric = first_metric(reading, rvs, marginal.initial_point(0), tolerance=0 if auto else 10)
        if metric:
            nuts = _nuts_options(options) | metric
            options["step"] = pm.NUTS(
                model=marginal, compile_kwargs=options.get("compile_kwargs"), **nuts
            )
    return _run(marginal, [reading], _names_without_path(reading, marginal, request), options)


def _sample_gibbs(
    readings: list[ChainModel],
    request: Request,
    subsample: float | str,
    duration_step: DurationUpdate,
    temper: bool,
    options: dict[str, Any],
) -> Draws:
    model = readings[0].model
    if options.get("nuts_sampler", "pymc") != "pymc":
        raise ValueError('Another `nuts_sampler` needs method="marginal".')
    may_retune = quick = False
    if "step" not in options:
        nuts = _nuts_options(options)
        compiling = options.get("compile_kwargs")
        auto = options["draws"] == "auto"
        steps = choose_steps(
            model, subsample, duration_step, 150, compiling, readings, auto, **nuts
        )
        quick = temper or tunes_quickly(model, steps)
        ridged = any(isinstance(x, RidgeStep) for x in steps)
        may_retune = "tune" not in options and ridged and not temper
        tune = options.setdefault("tune", QUICK_TUNE if quick and not temper else TUNE)
        draws = DRAWS // 4 if auto else options["draws"]
        for step in steps:
            if isinstance(step, StateStep):
                step.warm_start = min(step.warm_start, QUICK_HOLD if quick else tune, tune // 3)
                step.planned = options["chains"] * (tune + draws)
                if options.get("initvals"):
                    step.start = None  # each chain's own first point holds them
                elif len(readings) == 1 and step.warm_start:
                    step.guide = guiding_path(readings[0])
        if options["chains"] > 1 and options.get("cores") != 1:
            rehearse(steps, model.initial_point(0))
        options["step"] = (
            [tempered(readings, steps, tune, compile_kwargs=compiling)] if temper else steps
        )
    elif subsample != "auto" or duration_step == "metropolis":
        warn("`subsample` and `duration_step` have no effect beside your own `step`.")
    options.setdefault("tune", TUNE)
    return _run(model, readings, request.needed, options, may_retune and quick)


def _without(idata: Draws, names: set[str]) -> Draws:
    groups = [name for name in ("posterior", "warmup_posterior") if name in group_names(idata)]
    return with_groups(
        idata, **{g: group(idata, g).drop_vars(names, errors="ignore") for g in groups}
    )


@contextlib.contextmanager
def _few_collections() -> Iterator[None]:
    """Graphs are many small objects. Python's collector would take a fifth of a short fit."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], 100_000))
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def sample_unannounced(
    model: pm.Model,
    *,
    method: Method = "gibbs",
    subsample: float | str = "auto",
    duration_step: DurationUpdate = "auto",
    store_paths: bool | None = None,
    check: bool = True,
    temper: bool = False,
    **pm_sample_kwargs: Any,
) -> Draws:
    """Do the work of `sample`, for callers that know when the paths are left out."""
    if method not in METHODS or duration_step not in DURATION_UPDATES:
        raise ValueError(f"`method` is one of {METHODS}; `duration_step` of {DURATION_UPDATES}.")
    require_rate(subsample)
    options = sampler_options(pm_sample_kwargs, approximate := method == "laplace")
    given, model = model, with_chain(model)
    marginal = method != "gibbs" or model is not given
    if marginal and subsample not in ("auto", 1):
        name = method if approximate else "marginal"
        raise ValueError(f'method="{name}" uses all the data, so it cannot `subsample`.')
    if temper and (marginal or "step" in options):
        raise ValueError('`temper` needs method="gibbs", and the steps that `sample` picks.')
    readings = (
        [ChainModel(model)] if marginal else [ChainModel(model, x) for x in find_chains(model)]
    )
    reading = readings[0]
    request = Request.take(options, readings, bool(store_paths) if approximate else store_paths)
    try:
        if approximate:
            idata = _approximate(reading, request, options)
        elif marginal:
            idata = _sample_marginal(reading, request, options)
        else:
            idata = _sample_gibbs(readings, request, subsample, duration_step, temper, options)
    except ValueError as error:
        if kept_no_draws(error):
            raise NoDrawsError(str(error)) from None
        raise

    try:
        attach(idata, model, reading)
        readable = len(readings) == 1 and all(rv.name in group(idata) for rv in reading.parameters)
        if readable:
            told = decide_the_labels(reading, pm_sample_kwargs.get("initvals"))
            idata, separated = _aligned(idata, reading, reorder=not told)
        else:
            warn(
                "Labels were not aligned nor the fit checked: that needs one SemiMarkovChain and "
                "all its parameters in `var_names`."
            )
        if marginal and set(request.needed) - set(group(idata)):
            rng = np.random.default_rng(options.get("random_seed"))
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
    return idata


def sample(
    model: pm.Model | None = None,
    *,
    method: Method = "gibbs",
    subsample: float | str = "auto",
    duration_step: DurationUpdate = "auto",
    store_paths: bool | None = None,
    check: bool = True,
    temper: bool = False,
    **pm_sample_kwargs: Any,
) -> Draws:
    """Sample any model with a chain: pick the steps, align the labels, and warn if a check fails.

    Parameters
    ----------
    model : pm.Model, optional
        By default the one in context.
    method : "gibbs", "marginal" or "laplace"
        Alternate between path and parameters; run NUTS with the path summed out; or, for a first
        look, draw from a Normal around the best of several modes of that marginal posterior.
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
    **pm_sample_kwargs
        For `pm.sample`. The defaults are 4 chains of 1,000 tuning steps and 2,000 draws.
        With `draws="auto"`, chains go on until every parameter has an R-hat of at most 1.01 and
        a bulk ESS of at least 400; at `max_draws` (5,000) they stop, with a `FitWarning`. Ctrl-C
        keeps the draws so far.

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
    with _few_collections():
        idata = sample_unannounced(
            model,
            method=method,
            subsample=subsample,
            duration_step=duration_step,
            store_paths=store_paths,
            check=check,
            temper=temper,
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
