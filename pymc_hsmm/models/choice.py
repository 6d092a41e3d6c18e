"""`emission="auto"`: the noise model of a column, by how well it forecasts its second half."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_hsmm.columns.dtypes import as_numbers
from pymc_hsmm.columns.names import find_column
from pymc_hsmm.families import FAMILIES
from pymc_hsmm.families.memory import Memory
from pymc_hsmm.models.description import Description
from pymc_hsmm.screening.cleaning import untied
from pymc_hsmm.screening.column_series import Series, standard_error
from pymc_hsmm.screening.regime_evidence import LEAST_STEPS
from pymc_hsmm.screening.switching import Estimate, Fitted, Switching, held_out
from pymc_hsmm.spec.options import AUTO, DRIFT_WINDOW, NOISES, NoiseOptions
from pymc_hsmm.spec.settings import Settings

FITTED_SHARE = 0.5
MAX_STEPS = 20_000  # the last ones; more would not change the choice
HORIZONS = np.array([6, 24, 72])
_MOST_CODES = 12
_ORIGINS, _PATHS = 80, 40
_log = logging.getLogger("pymc")

Key = TypeVar("Key")
# The standardised values, the noise, its fit, and the first step that was held out.
RoughFit = tuple[np.ndarray, NoiseOptions, Fitted, int]


def _of_labels(column: pd.Series) -> str | None:
    """Name the family of a column that is not continuous."""
    try:
        values = as_numbers(column)
    except ValueError:
        if pd.to_numeric(column.astype(object), errors="coerce").nunique() > _MOST_CODES:
            raise ValueError(
                f"{column.name!r} holds numbers as text. Make it numeric, with NaN or a `censored` "
                'limit for cells such as "<0.1"; or say "categorical".'
            ) from None
        return "categorical"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categorical"
    return "bernoulli" if set(values[~np.isnan(values)]) == {0, 1} else None


def _as_params(estimate: Estimate, n_steps: int) -> np.ndarray:
    """Return those of a `Memory`. Running Durbin and Levinson backwards finds the partials."""
    constant, *weights = estimate.weights.T
    partials: list[np.ndarray] = []
    while weights:
        last = np.clip(weights.pop(), -0.999, 0.999)
        weights = [
            (a + last * b) / (1 - last**2) for a, b in zip(weights, weights[::-1], strict=True)
        ]
        partials.insert(0, last)
    own = np.array(partials or [0 * constant])
    mu, variance = constant / (1 - own).prod(axis=0), estimate.variance / (1 - own**2).prod(axis=0)
    params = np.array([mu, np.sqrt(variance), np.full(mu.size, estimate.nu), *own])
    return np.broadcast_to(params[..., None], (*params.shape, n_steps))


def _further_ahead(z: np.ndarray, noise: NoiseOptions, fitted: Fitted, first: int) -> np.ndarray:
    """Return the mean score over the horizons from each of some origins, alike for all noises."""
    horizons = HORIZONS[z.size - first >= 4 * HORIZONS]
    if horizons.size == 0:
        return np.zeros(1)
    origins = np.unique(np.linspace(first, z.size - horizons[-1], _ORIGINS).astype(int))
    origins, rng = np.repeat(origins, _PATHS), np.random.default_rng(0)
    chances, paths = fitted.filtered[:, origins - 1].T, []
    for _ in range(horizons[-1] + 1):
        paths.append((rng.random((origins.size, 1)) > chances[:, :-1].cumsum(axis=1)).sum(axis=1))
        chances = fitted.estimate.moves[paths[-1]]
    memory = Memory([], False, noise.restart, noise.drift * DRIFT_WINDOW)
    params = _as_params(fitted.estimate, z.size)
    scores = memory.log_density(z, params, np.transpose(paths), origins, horizons, rng)
    return logsumexp(scores.reshape(-1, _PATHS, horizons.size), axis=1).mean(axis=1)


def _series(description: Description, column: Hashable) -> Series | None:
    """Return a column less what its `mean` explains, or None if it is too short or constant."""
    response = next(x for x in description.responses if column in x.columns)
    assert response.fitted is not None
    place = response.columns.index(column)
    y = response.fitted[:, place].copy()
    seen = ~np.isnan(y)
    if seen.sum() < LEAST_STEPS or np.unique(y[seen]).size < 2:
        return None
    y[seen] = untied(y[seen])
    terms = np.column_stack([np.ones(len(y)), description.mean_terms(response, place)])
    y -= terms @ np.linalg.lstsq(terms[seen], y[seen])[0]
    return Series.of(y, description.lengths).tail(MAX_STEPS)


def _among_the_best(scores: Mapping[Key, np.ndarray]) -> list[Key]:
    """List those that the best does not beat by a standard error and a unit of log score."""
    best = max(scores.values(), key=lambda x: np.nan_to_num(x.sum(), nan=-np.inf))
    return [name for name, x in scores.items() if (best - x).sum() <= 1 + standard_error(best - x)]


def _rough_fits(
    description: Description, columns: list[Hashable], n_states: int
) -> dict[str, list[RoughFit]]:
    """Fit each noise that is allowed to each column. Return nothing if no column can be judged."""
    censored = any(column in (description.settings.censored or {}) for column in columns)
    names = {x.name for x in description.responses if set(x.columns) & set(columns)}
    moved = any(x.response in names for x in description.means)
    series = [x for column in columns if (x := _series(description, column)) is not None]
    firsts = [int(FITTED_SHARE * x.z.size) for x in series]
    return {
        name: [
            (x.z, noise, held_out(Switching.of(x, noise), n_states, first), first)
            for x, first in zip(series, firsts, strict=True)
        ]
        for name, noise in NOISES.items()
        if series
        and not (censored and noise.order)
        and not (noise.restart and n_states == 1)
        and not (moved and noise.drift)
    }


def _one_step_ahead(fits: list[RoughFit]) -> np.ndarray:
    return np.hstack([fitted.terms[first:] for _, _, fitted, first in fits])


def _choice(description: Description, columns: list[Hashable]) -> str:
    """Keep the best at the next step; of those, the best further ahead; of those, the simplest."""
    if not (fits := _rough_fits(description, columns, description.settings.n_states)):
        return "normal"
    near = {name: _one_step_ahead(own) for name, own in fits.items()}
    far = {
        name: np.hstack([_further_ahead(*x) for x in fits[name]]) for name in _among_the_best(near)
    }
    return _among_the_best(far)[0]


def fewest_states_needed(description: Description, candidates: Sequence[int]) -> int:
    """Return the fewest states with which a rough fit, under any noise, is among the best."""
    columns = [column for response in description.responses for column in response.columns]
    scores = {
        (n, name): _one_step_ahead(own)
        for n in candidates
        for name, own in _rough_fits(description, columns, n).items()
    }
    among_the_best = _among_the_best(scores) if scores else []
    return min((n for n, _ in among_the_best), default=max(candidates))


def described(data: pd.DataFrame, settings: Settings) -> Description:
    """Read the frame, and put a family in the place of each "auto".

    Columns under one name get one family between them.
    """
    open_ = [column for column in settings.y if settings.family(column) == AUTO]
    if not open_ or not isinstance(data, pd.DataFrame):
        return Description.of(data, settings, FAMILIES)
    families = {column: settings.family(column) for column in settings.y}
    spelled = {column: find_column(column, data.columns) for column in open_}
    labels = {c: found for c in open_ if (found := _of_labels(data[spelled[c]]))}
    continuous = [column for column in open_ if column not in labels]
    families |= labels | dict.fromkeys(continuous, "normal")
    apart = isinstance(settings.emission, Mapping) or len({*families.values()}) > 1

    def emission() -> Any:
        return dict(families) if apart else families[settings.y[0]]

    draft = Description.of(data, replace(settings, emission=emission()), FAMILIES)
    for columns in [[c] for c in continuous] if apart else [continuous] * bool(continuous):
        families |= dict.fromkeys(columns, _choice(draft, [spelled[c] for c in columns]))
    _log.info('emission="auto" chose %s.', ", ".join(f"{families[c]} for {c!r}" for c in open_))
    # Every noise takes the readings as the Normal does, so the frame need not be read again.
    settled = replace(draft.settings, emission=emission())
    names = [settled.family(x.columns[0]) for x in draft.responses]
    pairs = zip(draft.responses, names, strict=True)
    responses = tuple(replace(x, label=name, family=FAMILIES[name]) for x, name in pairs)
    return replace(draft, settings=settled, responses=responses)
