"""How many states?"""

import itertools
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logsumexp

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.extension import StepLayout, other_steps
from pymc_hsmm.graph.marginal import with_chain
from pymc_hsmm.limits import MAX_STATES, require_at_most, require_run_within_limits
from pymc_hsmm.models.build import build_model
from pymc_hsmm.models.choice import fewest_states_needed
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.link import attach, description_of
from pymc_hsmm.posterior.observed_columns import log_jacobian
from pymc_hsmm.posterior.parameters import scalars, scale_reductions
from pymc_hsmm.posterior.stay_residuals import residual_correlation
from pymc_hsmm.predict.decoding import Filter
from pymc_hsmm.predict.new_steps import extended
from pymc_hsmm.screening.state_choice import scores_compared
from pymc_hsmm.spec.options import AUTO, NOISES
from pymc_hsmm.studies.many import Runner, fit_quietly, run_many, seeds_for

_DRAWS = 400
_CORRELATED = (
    0.2  # residuals from step to step, from which further states may only follow the noise
)


def _criteria(fit: Fit) -> dict[str, float]:
    psrf, mpsrf = scale_reductions(scalars(fit)[1])
    deviance = -2 * np.mean([fit.loglik(values).sum() for values in fit.draws(_DRAWS)])
    p_d = deviance + 2 * fit.loglik(fit.mean()).sum()
    deviance -= 2 * log_jacobian(fit).sum()
    return {"psrf": psrf, "mpsrf": mpsrf, "dic": deviance + p_d, "p_d": p_d}


def _early_steps(lengths: np.ndarray, holdout: float) -> StepLayout:
    """Hold out the end of each sequence, so that every group is fitted and every one is scored."""
    kept = np.maximum(((1 - holdout) * lengths).round().astype(int), 1)
    if (kept == lengths).all():
        raise ValueError(f"`holdout` of {holdout:g} leaves no step to score. Raise it, or give 0.")
    return StepLayout.shortened(lengths, kept)


def _held_out_terms(idata: Draws, model: pm.Model, early: StepLayout) -> np.ndarray:
    """Return the log predictive density of each held-out reading, given all those before it."""
    whole = extended(Fit(idata, model))
    run_filter, later = Filter(whole), np.setdiff1d(np.arange(whole.n_steps), early.source)
    terms = np.array([run_filter(values)[2][later] for values in whole.draws(_DRAWS)])
    terms += log_jacobian(whole)[later]
    return np.diff(logsumexp(terms.cumsum(axis=1), axis=0), prepend=np.log(len(terms)))


def _noise_of(model: pm.Model) -> list[str]:
    description = description_of(model)
    return [] if description is None else [x.label for x in description.responses]


def _needs_a_noise_model(
    data: pd.DataFrame, models: dict[int, pm.Model], build: dict[str, Any], sampling: dict[str, Any]
) -> bool:
    """Tell whether plain Normal readings leave memory or heavy tails.

    With too few states the regimes pass for memory, and with too many the spare ones hide it. So
    the noise is judged with as many as the series seems to need.
    """
    plain = build.get("emission", "normal") == "normal" and build.get("priors") != "paper"
    if not plain or sampling.get("subsample", "auto") not in ("auto", 1) or "step" in sampling:
        return False
    description = description_of(models[max(models)])
    assert description is not None
    needed = fewest_states_needed(description, list(models))
    build = build | {"emission": AUTO}
    found = _noise_of(build_model(data, n_states=needed, **build))
    return found != ["normal"] and len(found) == 1 and found[0] in NOISES


def _note_on_correlation(fit: Fit) -> list[str]:
    sample = [(values, fit.path(values)) for values in fit.draws(20)]
    psi, remedy = residual_correlation(fit, sample, np.random.default_rng(0))
    if fit.n_states == 1 or psi < max(_CORRELATED, 4 / np.sqrt(fit.n_steps)):
        return []
    note = (
        f"The residuals are autocorrelated ({psi:.2f} inside stays), and extra states score "
        "better by "
    )
    note += f"following such noise, so {fit.n_states} may be too many. {remedy}"
    warn(note)
    return [note]


def compare_n_states(
    data: pd.DataFrame | Callable[[int], pm.Model],
    n_states: Iterable[int] = (2, 3, 4),
    *,
    holdout: float = 0.2,
    allow_for_noise: bool = True,
    sample_kwargs: dict[str, Any] | None = None,
    return_fits: bool = False,
    executor: Runner | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
    **build_kwargs: Any,
) -> Any:
    """Fit several numbers of states, and choose one by how well each forecasts held-out readings.

    Parameters
    ----------
    data : DataFrame or function
        The frame for `build_model`, with `**build_kwargs`; or a function from the number of
        states to your own model.
    n_states : sequence of int
        1 is the model without regimes.
    holdout : float
        A second fit leaves out this last share of each sequence, and is scored on it. 0 skips it.
    allow_for_noise : bool
        Under plain Normal emissions, further states always gain by following noise that has memory
        or heavy tails. If a frame shows such noise, the second fits therefore take
        `emission="auto"`. The first fits, which are returned, stay as you asked for them.
    sample_kwargs : dict, optional
        Arguments of `sample`, for every fit.
    return_fits : bool
        Also return a dict from the number of states to (idata, model).
    executor : concurrent.futures.Executor or dask Client, optional
        Runs the fits side by side. By default they run in turn.
    progressbar : bool
        Show progress.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    **build_kwargs
        Arguments of `build_model`, if `data` is a frame.

    Returns
    -------
    DataFrame
        One row per number of states: the largest `psrf` and the Brooks-Gelman `mpsrf` (the paper
        takes the model whose chains converge, near 1); `dic` with the states summed out (lower is
        better) and its `p_d`; `held_out`, the log predictive density of the last steps (higher is
        better), with its standard error `held_out_se`; its `difference` from the best, with
        `difference_se`; and the `error` of any fit that failed.

        `attrs["chosen"]` is the fewest states whose `difference` is within its standard error, or
        None without scores. `attrs["close"]` lists the other numbers that half or twice that margin
        would choose, and `attrs["notes"]` says what else bears on the choice.
    """
    if not 0 <= holdout < 1:
        raise ValueError(f"`holdout` must be a share from 0 up to 1, not {holdout}.")
    n_states = list(dict.fromkeys(itertools.islice(n_states, MAX_STATES + 1)))
    if not n_states or not all(isinstance(n, Integral) and n >= 1 for n in n_states):
        raise ValueError(
            f"`n_states` needs whole numbers from 1 up, as in [1, 2, 3], not {n_states}."
        )
    require_at_most(max(n_states), MAX_STATES, "states")
    require_run_within_limits(sample_kwargs := sample_kwargs or {})
    if callable(data) and build_kwargs:
        raise TypeError(
            f"`{next(iter(build_kwargs))}` is for `build_model`, but `data` is a function."
        )

    def built(n: int, **changes: Any) -> pm.Model:
        return (
            data(n) if callable(data) else build_model(data, n_states=n, **build_kwargs | changes)
        )

    whole = scored = {n: built(n) for n in n_states}
    notes = []
    if (
        holdout
        and allow_for_noise
        and not callable(data)
        and _needs_a_noise_model(data, whole, build_kwargs, sample_kwargs)
    ):
        scored = {n: built(n, emission=AUTO) for n in n_states}
        notes.append(
            "The noise has autocorrelation or heavy tails, which extra states would only imitate, "
            'so the scores are those of fits with emission="auto".'
        )
    models, layouts = dict[tuple[int, str], pm.Model](), {}
    for n in n_states:
        models[n, "all"] = whole[n]
        if holdout:
            reading = ChainModel(with_chain(scored[n]))
            layouts[n] = _early_steps(reading.lengths, holdout)
            models[n, "early"] = other_steps(reading, layouts[n], {}).model
    seeds = zip(models.items(), seeds_for(random_seed, len(models)), strict=True)
    jobs = {key: (cloudpickle.dumps(model), seed, sample_kwargs) for (key, model), seed in seeds}
    fits, failed = run_many(fit_quietly, jobs, executor, progressbar, "Fits")

    rows: dict[int, dict[str, Any]] = {n: {"error": ""} for n in n_states}
    kept, terms = {}, {}
    for n, part in models:
        try:
            if (n, part) in failed:
                rows[n]["error"] = failed[n, part]
            elif part == "all":
                kept[n] = fits[n, part], whole[n]
                attach(*kept[n])
                rows[n] |= _criteria(Fit(*kept[n]))
            else:
                terms[n] = _held_out_terms(fits[n, part], scored[n], layouts[n])
        except ValueError as error:
            rows[n]["error"] = str(error)
    compared = scores_compared(terms)
    if (chosen := compared.attrs["chosen"]) in kept and scored is whole:
        notes += _note_on_correlation(Fit(*kept[chosen]))
    columns = ["psrf", "mpsrf", "dic", "p_d", *compared.columns, "error"]
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="n_states"), columns)
    table[compared.columns] = compared.reindex(table.index)
    table.attrs = compared.attrs | {"notes": notes}
    return (table, kept) if return_fits else table
