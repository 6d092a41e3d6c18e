"""`update`: from the fit of a series to that of a longer one."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from pymc_hsmm._compat import Draws, Seed, group, group_names, pareto_k, with_groups
from pymc_hsmm.diagnostics.sampler_checks import DISAGREEING
from pymc_hsmm.errors import FitWarning, UnsupportedModelError, warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.extension import changed_part
from pymc_hsmm.models import record
from pymc_hsmm.models.assembly import model_of
from pymc_hsmm.models.growth import Growth, grown, with_additions
from pymc_hsmm.posterior import derived, provenance
from pymc_hsmm.posterior.convergence import MIN_ESS, Convergence
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.link import KEY, attach, data_digest
from pymc_hsmm.posterior.provenance import SAMPLER, UPDATE
from pymc_hsmm.posterior.relabel import aligned
from pymc_hsmm.predict.decoding import with_paths
from pymc_hsmm.predict.new_steps import Data, count_rows, require_as_built
from pymc_hsmm.predict.own_growth import grown_by_hand
from pymc_hsmm.predict.reweighting import Reweighting, resampled
from pymc_hsmm.spec.frames import first_of_each
from pymc_hsmm.symbolic.expressions import quick_graphs
from pymc_hsmm.workflow.sampling import sample_unannounced

MAX_DRAWS = 1000  # in all chains together; a fit with more is thinned before it is reweighted
MAX_PARETO_K = 0.7  # above which importance weights are unreliable (Vehtari and others, 2024)
LOSS = 0.5  # of the effective draws that convergence needs, or that the last sampling gave
MAX_APPROXIMATED = 0.04  # the share of its steps that a subsampled fit may take in by reweighting
_MATCHED = 20  # draws by whose states a refit is matched to the earlier fit
_KEPT_STATS = ["diverging", "subsample", "round_trips"]  # the others were of the shorter series


class _MustRefit(Exception):
    """Its text is the reason."""


class _Reweighted(NamedTuple):
    """Draws with their (chain, draw, step) paths, and the figures by which they were accepted."""

    fit: Fit
    chosen: np.ndarray
    paths: np.ndarray
    figures: dict[str, Any]


def _growth(fit: Fit, new: Data, accept_revisions: bool) -> Growth | None:
    if not count_rows(new):
        return None
    if fit.description is None:
        return grown_by_hand(fit, new)
    if not isinstance(new, pd.DataFrame):
        raise TypeError("For a model from `build_model`, give `update` the new rows as a frame.")
    require_as_built(fit, fit.description)
    return grown(fit.description, fit.model, new, accept_revisions)


def _unchanged_steps(lengths: np.ndarray, growth: Growth) -> np.ndarray:
    counts = np.pad(growth.unchanged, (0, len(lengths) - len(growth.unchanged)))
    return np.flatnonzero(first_of_each(lengths.tolist(), counts.tolist()))


def _require_same_model(fit: Fit, longer: ChainModel, growth: Growth) -> None:
    """The weights hold only if the longer model is the same, wherever its rows are."""
    if fit.description is None:  # it shares its parameters, and was compared as it was made
        return
    old, new = (_unchanged_steps(x.lengths, growth) for x in (fit.reading, longer))
    if (part := changed_part(fit.reading, longer, old, new)) is not None:
        _require_unedited(fit)
        raise _MustRefit(f"the new rows change {part}")


def _require_unedited(fit: Fit) -> None:
    assert fit.description is not None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        plain = ChainModel(with_additions(model_of(fit.description), fit.model))
    if name := record.difference(record.witness_of(fit.reading), plain):
        raise UnsupportedModelError(
            f"`{name}` was changed after `build_model`, and `update` cannot make that change in "
            "the longer model. Build and edit it again, and sample."
        )


def _thinned(fit: Fit) -> Fit:
    if fit.n_chains * fit.n_draws <= MAX_DRAWS:
        return fit
    names = {"posterior", "sample_stats"}.intersection(group_names(fit.idata))
    kept = {name: group(fit.idata, name).isel(draw=fit.kept(MAX_DRAWS)) for name in names}
    return Fit(with_groups(fit.idata, **kept), fit.model, fit.reading)


def _reweighted(
    fit: Fit, longer: ChainModel, growth: Growth, rng: np.random.Generator
) -> _Reweighted:
    """Resample the draws, or raise if what is left of them is not enough."""
    if growth.new_parameter:
        _require_unedited(fit)
        raise _MustRefit(
            f"{growth.new_parameter} needs a coefficient of its own; the scalings and default "
            "priors now come from all the rows"
        )
    _require_same_model(fit, longer, growth)
    n_steps = (
        provenance.recorded(fit.idata, UPDATE).get("n_reweighted", 0) + longer.n_steps - fit.n_steps
    )
    rate = fit.stat("subsample")
    if rate is not None and rate.mean() < 1 and n_steps > MAX_APPROXIMATED * longer.n_steps:
        raise _MustRefit("the reweighting of a subsampled fit is approximate, and would drift")
    fit = _thinned(fit)
    weigh, shape = Reweighting(fit, longer, growth.unchanged), (fit.n_chains, fit.n_draws)
    logs, paths = zip(*(weigh(values, rng) for values in fit.draws()), strict=True)
    log_weights = np.reshape(logs, shape)
    if np.isnan(log_weights).any() or not np.isfinite(log_weights.max(axis=1)).all():
        raise _MustRefit("the new rows are impossible under the draws of a chain")
    share = 1 / (softmax(log_weights) ** 2).sum() / log_weights.size
    k = pareto_k(log_weights.ravel()) if share < 0.9 else 0.0  # even weights have no tail to fit
    if k > MAX_PARETO_K and share < LOSS:
        raise _MustRefit(f"the new rows favour a few draws far above the rest (Pareto k {k:.2f})")
    chosen = resampled(log_weights, rng)
    at = np.arange(fit.n_chains)[:, None], chosen
    found = Convergence.of_arrays({name: x[at] for name, x in fit.arrays.items()}, longer)
    if (sampled := provenance.recorded(fit.idata, UPDATE).get("sampled")) is None:
        sampled = Convergence.of_arrays(fit.arrays, fit.reading)[:2]
    r_hat, ess = sampled
    if found.ess < LOSS * min(ess, MIN_ESS) or found.r_hat > max(DISAGREEING, 2 * r_hat - 1):
        raise _MustRefit(f"too few effective draws would be left ({found})")
    figures = {"pareto_k": k, "ess": found.ess, "r_hat": found.r_hat, "sampled": [r_hat, ess]}
    figures["n_reweighted"] = n_steps
    return _Reweighted(fit, chosen, np.reshape(paths, (*shape, -1))[at], figures)


def _as_draws(found: _Reweighted, longer: ChainModel, rng: np.random.Generator) -> Draws:
    """Lay the resampled draws out as `sample` would, with all that runs over time made anew."""
    fit, model = found.fit, longer.model
    places = {"chain": np.arange(fit.n_chains), "draw": np.arange(fit.n_draws)}
    at = np.arange(fit.n_chains)[:, None], found.chosen

    def picked(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
        own = dataset[names].transpose("chain", "draw", ...).assign_coords(draw=places["draw"])
        return own.copy(data={name: own[name].values[at] for name in names})

    wanted = [
        x for x in model.deterministics if x.name in fit.posterior and not longer.reads_path(x)
    ]
    shapes = [x.shape for x in longer.peek(longer.express(wanted))]
    grew = [
        x
        for x, shape in zip(wanted, shapes, strict=True)
        if fit.posterior[x.name].shape[2:] != shape
    ]
    posterior = picked(fit.posterior, [*fit.arrays, *(x.name for x in wanted if x not in grew)])
    arrays = {name: posterior[name].values for name in fit.arrays}
    for x in grew:
        values = derived.deterministic(longer, x, arrays)
        posterior[x.name] = derived.labelled(longer, x.name, values, posterior)
    posterior.attrs = {key: x for key, x in group(fit.idata).attrs.items() if key != KEY}
    first = {name: x[0, :1] for name, x in arrays.items()}
    data = pm.to_inference_data(prior=first, model=model, coords=derived.indexed_times(model))
    idata = with_groups(data, posterior=posterior, prior=None)
    if stats := [name for name in _KEPT_STATS if fit.stat(name) is not None]:
        idata = with_groups(idata, sample_stats=picked(group(fit.idata, "sample_stats"), stats))
    if fit.name in fit.posterior:
        also = [*map(str, fit.posterior), *(rv.name for rv in longer.missing)]
        idata = with_paths(Fit(idata, model, longer), rng, also, found.paths)
    attach(idata, model, longer)
    return idata


def _options_of(fit: Fit) -> dict[str, Any]:
    """Return the arguments of `sample` that made a fit, or else the nearest that it shows."""
    if options := provenance.recorded(fit.idata, SAMPLER).get("options"):
        return options
    rate, tune = fit.stat("subsample"), int(group(fit.idata).attrs.get("tuning_steps", 0))
    options = {"chains": fit.n_chains, "draws": fit.n_draws, "tune": tune or None}
    options["subsample"] = 1 if rate is None else float(rate.mean())
    return options | {"method": "laplace"} if fit.is_approximate else options


def _refitted(
    fit: Fit, longer: ChainModel, growth: Growth, given: dict[str, Any], rng: np.random.Generator
) -> Draws:
    """Sample again, from the last draw of each chain, and give the states their earlier names."""
    options = _options_of(fit)
    if "draws" in given:
        options.pop("max_draws", None)
    options |= {"progressbar": False, "random_seed": int(rng.integers(2**31))} | given
    names = [
        x for x, a in fit.arrays.items() if np.shape(longer.space.typical.get(x, [])) == a.shape[2:]
    ]
    starts = [
        {x: fit.arrays[x][c % fit.n_chains, -1] for x in names} for c in range(options["chains"])
    ]
    if all(
        np.isfinite(longer.factors.function(longer.parameters)(longer.space.typical | x)).all()
        for x in starts
    ):
        options.setdefault("initvals", starts)
    new = Fit(sample_unannounced(longer.model, **options), longer.model, longer)
    old_steps, new_steps = (
        _unchanged_steps(x.lengths, growth._replace(unchanged=fit.lengths)) for x in (fit, new)
    )
    overlap = (
        new.smoothed_total(_MATCHED)[:, new_steps] @ fit.smoothed_total(_MATCHED)[:, old_steps].T
    )
    labels = linear_sum_assignment(overlap, maximize=True)[1]
    if (labels == np.arange(fit.n_states)).all():
        return new.idata
    key = new.by_draw(
        np.tile(labels, (new.n_chains * new.n_draws, 1)), None, **{str(new.states.name): new.states}
    )
    return aligned(new, key, False)[0]


def update(
    idata: Draws,
    new_data: Data,
    model: pm.Model | None = None,
    *,
    accept_revisions: bool = False,
    random_seed: Seed = None,
    **sample_kwargs: Any,
) -> Draws:
    """Return the fit of the longer series, with the same scalings, priors and names of states.

    The draws are resampled by how well each forecast the new rows, which is quick. When too few
    effective draws would be left, it samples again from where the chains stood, and a `FitWarning`
    says so. It also does that, on new scalings, for a new season that `mean="C(season)"` gives its
    own baseline. The result carries the longer model, so it can be updated in its turn.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit. It is not changed.
    new_data : DataFrame or dict
        Rows that go on from the fitted ones, as in `forecast`. They may begin with known rows, and
        a value that contradicts a known one gets an error that names it. For a model from
        `build_model` they may also belong to several sequences, open new ones, and bring readings
        that were missing.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    accept_revisions : bool
        For a model from `build_model`: let new values replace the known ones that they contradict.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    **sample_kwargs
        Arguments of `sample` for a refit. By default it is made as the fit was.

    Returns
    -------
    InferenceData or DataTree
        `posterior.attrs["update"]` is "reweighted", "refitted" or "unchanged". Reweighting keeps
        at most 1,000 draws, and leaves out groups such as `log_likelihood`, which it outdates.

    Examples
    --------
    With `lake` from the example of `sample`:

    >>> few = {"draws": 20, "tune": 20, "chains": 1, "progressbar": False, "check": False}
    >>> early = hsmm.sample(hsmm.build_model(lake[:-1], y="y"), random_seed=0, **few)
    >>> hsmm.update(early, lake[-5:], random_seed=0).posterior.sizes["time"]
    400
    """
    fit, rng = Fit.of(idata, model), np.random.default_rng(random_seed)
    with quick_graphs():
        if (growth := _growth(fit, new_data, accept_revisions)) is None:
            return with_groups(
                fit.idata, posterior=group(fit.idata).assign_attrs(update="unchanged")
            )
        longer, before = ChainModel(growth.model), provenance.recorded(fit.idata, UPDATE)
        done: dict[str, Any] = {
            "n_added": longer.n_steps - fit.n_steps,
            "n_revised": growth.n_revised,
        }
        try:
            found = _reweighted(fit, longer, growth, rng)
            result, method = _as_draws(found, longer, rng), "reweighted"
            done |= found.figures
        except _MustRefit as reason:
            warn(f"The model is sampled again, since {reason}.")
            result, method = _refitted(fit, longer, growth, sample_kwargs, rng), "refitted"
            done["reason"] = str(reason)
    done["earlier"] = [*before.get("earlier", ()), data_digest(fit.model)]
    provenance.record(result, UPDATE, done)
    result["posterior"].attrs["update"] = method
    return result
