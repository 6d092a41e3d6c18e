"""Future states and observations."""

from collections.abc import Iterable, Iterator
from numbers import Integral

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.evaluate import RandomFunction
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.observations import Observation
from pymc_hsmm.limits import MAX_HORIZON, require_at_most, require_memory
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.sequences import with_sequences
from pymc_hsmm.predict.caveats import warn_if_too_narrow
from pymc_hsmm.predict.ensembles import Future, members_of, require_one_sequence
from pymc_hsmm.predict.new_steps import Data, with_later_rows


def require_horizon(horizon: object) -> None:
    """Raise unless `horizon` counts steps."""
    if not isinstance(horizon, Integral) or int(horizon) < 1:
        raise ValueError(f"The horizon must be a positive whole number of steps, not {horizon!r}.")
    require_at_most(int(horizon), MAX_HORIZON, "steps in a horizon")


def horizons_of(horizon: ArrayLike) -> np.ndarray:
    """Return one horizon or several as an array, or raise."""
    given = np.atleast_1d(horizon).tolist()
    for steps in given or [horizon]:
        require_horizon(steps)
    return np.array(given)


def _completed(fit: Fit, observation: Observation) -> TensorVariable:
    """Return the observed variable with its missing values drawn."""
    values, seen = observation.values, fit.reading.detached(observation.seen)
    if observation.family.own_gaps:
        return observation.family.completed(seen, values)
    if observation.unseen is None:
        return pt.constant(values)
    if observation.unseen not in fit.reading.missing:
        raise UnsupportedModelError(
            f"Cannot forecast `{observation.name}`: its missing values are not free variables of "
            "the model."
        )
    drawn = fit.reading.detached(observation.unseen).ravel()
    flat = pt.constant(observation.filled().ravel())[np.flatnonzero(np.isnan(values))].set(drawn)
    return flat.reshape(values.shape)


def _simulated(
    fit: Fit, horizon: int, draws: Iterable[Draw], rng: np.random.Generator
) -> Iterator[list[np.ndarray]]:
    """Yield the last steps of the chain and of each observed variable, for each draw."""
    outputs = [
        pt.moveaxis(_completed(fit, o), o.values.shape.index(fit.n_steps), 0)[-horizon:]
        for o in fit.reading.observations
    ]
    observe = RandomFunction(fit.reading, outputs)
    for values in draws:
        path = fit.draw_path(values, int(rng.integers(2**32)))
        yield [x.copy() for x in (path[-horizon:], *observe(values | {fit.name: path}, rng))]


def forecast(
    idata: Draws,
    horizon: int,
    model: pm.Model | None = None,
    data: Future = None,
    *,
    future: Future = None,
    new_data: Data | None = None,
    max_draws: int | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Draw the next `horizon` steps of a sequence, once for each posterior draw.

    It is the sequence whose label `new_data` or `future` carries, and by default the last one.
    The stay under way keeps its age and the covariates of its start; those of a `hazard` go on
    acting on it. A `FitWarning` says if a check shows that the fit's forecasts are too narrow.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    horizon : int
        How many steps ahead.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    data : optional
        Another name for `future`.
    future : dict or DataFrame, or a list of them, optional
        The future covariates: a dict from `pm.Data` names to their `horizon` future rows, or a
        frame in the covariates' own units for a model from `build_model` or `duration_design`.
        By default the last values are held. A list is an ensemble, such as of weather forecasts,
        and the answer is the mixture of its members.
    new_data : dict or DataFrame, optional
        Steps observed since the fit, in the same form, with the observations too. The forecast
        starts after them. They update the state, not the parameters.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    Dataset
        The chain and each observed variable, (chain, draw, time). Its attribute `sequence` is the
        number of the sequence, and coordinates give its labels. Categories come as codes into
        their `levels`, and readings in their own units, also under a `transform`. With an ensemble,
        the coordinate `member` tells which one each draw took.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> ahead = hsmm.forecast(idata, 24, max_draws=100, random_seed=0)
    >>> ahead["y"].quantile([0.05, 0.95], ["chain", "draw"]).shape
    (2, 24)
    """
    require_horizon(horizon)
    past = Fit.of(idata, model)
    n_values = 1 + sum(o.values.size / past.n_steps for o in past.reading.observations)
    n_values *= horizon * past.n_chains * len(past.kept(max_draws))
    require_memory(16 * n_values, "The forecast", "Shorten the horizon, or use fewer draws.")
    members, rng = members_of(past, future, data), np.random.default_rng(random_seed)
    chosen, rows, first = list(past.draws(max_draws)), dict[int, list[np.ndarray]](), None
    taken = np.resize(rng.permutation(len(members)) if len(members) > 1 else 0, len(chosen))
    for number, member in enumerate(members):
        later = with_later_rows(past, new_data, horizon, member)
        fit, own = later.one_sequence(), np.flatnonzero(taken == number).tolist()
        require_one_sequence(first := first or fit, fit)
        rows |= zip(own, _simulated(fit, horizon, (chosen[k] for k in own), rng), strict=True)

    observations = fit.reading.observations
    result, time = {}, fit.time[-horizon:]
    for i, name in enumerate([fit.name, *(o.name for o in observations)]):
        draws, coords = np.array([rows[k][i] for k in sorted(rows)]), {str(time.name): time}
        if name in past.responses:
            draws = past.responses[name].in_own_units(draws)
        dims = [d for d in past.model.named_vars_to_dims.get(name, ()) if d != time.name]
        for axis, length in enumerate(draws.shape[2:]):
            dim = dims[axis] if len(dims) == draws.ndim - 2 else f"{name}_dim_{axis + 1}"
            coords[dim] = list(past.model.coords.get(dim) or range(length))
        result[name] = fit.by_draw(draws, max_draws, **coords)
    for response in past.description.responses if past.description else ():
        if response.levels and response.name in result:
            result[response.name].attrs["levels"] = list(response.levels)
    dataset = xr.Dataset(result, attrs={"sequence": later.followed})
    if len(members) > 1:
        dataset = dataset.assign_coords(member=fit.by_draw(taken, max_draws))
    warn_if_too_narrow(past)
    labels = with_sequences(fit, dataset.isel({time.name: [-1]}), np.array([fit.n_steps - 1]))
    new = [name for name in labels.coords if name not in dataset.coords]
    return dataset.assign_coords({name: labels[name].variable[0] for name in new})
