"""`emission="auto"`: the noise model of a column, by how well it forecasts the last quarter."""

import logging
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_hsmm.data.description import Description
from pymc_hsmm.data.dtypes import as_numbers
from pymc_hsmm.data.names import find_column
from pymc_hsmm.data.options import AUTO, NOISES
from pymc_hsmm.data.settings import Settings
from pymc_hsmm.families import FAMILIES
from pymc_hsmm.rough.regimes import LEAST_STEPS, untied
from pymc_hsmm.rough.series import Series, standard_error
from pymc_hsmm.rough.switching import Switching, held_out

FITTED_SHARE = 0.75
MAX_STEPS = 20_000  # the last ones; more would not change the choice
_log = logging.getLogger("pymc")


def _of_labels(column: pd.Series) -> str | None:
    """Name the family of a column that is not continuous."""
    try:
        values = as_numbers(column)
    except (TypeError, ValueError):
        return "categorical"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categorical"
    return "bernoulli" if set(values[~np.isnan(values)]) == {0, 1} else None


def _scores(description: Description, column: Hashable) -> pd.DataFrame:
    """Return the held-out log score of each step under each noise model, simplest first."""
    response = next(x for x in description.responses if column in x.columns)
    assert response.fitted is not None
    place, n_states = response.columns.index(column), description.settings.n_states
    y = response.fitted[:, place].copy()
    seen = ~np.isnan(y)
    if seen.sum() < LEAST_STEPS or np.unique(y[seen]).size < 2:
        return pd.DataFrame({"normal": [0.0]})
    y[seen] = untied(y[seen], np.random.default_rng(0), keep_scale=True)
    if (W := description.mean_terms(response, place)).size:
        terms = np.column_stack([np.ones(len(y)), W])
        y -= terms @ np.linalg.lstsq(terms[seen], y[seen])[0]
    series = Series.of(y, description.lengths).tail(MAX_STEPS)
    censored = np.isfinite([response.lower[place], response.upper[place]]).any()
    scores = {}
    for name, noise in NOISES.items():
        if not ((censored and noise.order) or (noise.restart and n_states == 1)):
            n_fitted = int(FITTED_SHARE * series.z.size)
            scores[name] = held_out(Switching.of(series, noise), n_states, n_fitted)
    return pd.DataFrame(scores)


def _simplest_of_the_best(scores: pd.DataFrame) -> str:
    """A richer model must win by a standard error, and by a unit of log score."""
    scores = scores.dropna(axis=1)
    losses = scores.rsub(scores[scores.sum().idxmax()], axis=0)
    return next(name for name, x in losses.items() if x.sum() <= 1 + standard_error(x.to_numpy()))


def chosen(data: pd.DataFrame, settings: Settings) -> Settings:
    """Put a family in the place of each "auto". Columns under one name get one between them."""
    open_ = [column for column in settings.y if settings.family(column) == AUTO]
    if not open_ or not isinstance(data, pd.DataFrame):
        return settings
    families = {column: settings.family(column) for column in settings.y}
    spelled = {column: find_column(column, data.columns) for column in open_}
    labels = {c: found for c in open_ if (found := _of_labels(data[spelled[c]]))}
    continuous = [column for column in open_ if column not in labels]
    families |= labels | dict.fromkeys(continuous, "normal")
    apart = isinstance(settings.emission, Mapping) or len({*families.values()}) > 1

    def settled() -> Settings:
        return replace(settings, emission=families if apart else families[settings.y[0]])

    draft = Description.of(data, settled(), FAMILIES)
    for columns in [[c] for c in continuous] if apart else [continuous] * bool(continuous):
        scores = pd.concat([_scores(draft, spelled[column]) for column in columns])
        families |= dict.fromkeys(columns, _simplest_of_the_best(scores))
    _log.info('emission="auto" chose %s.', ", ".join(f"{families[c]} for {c!r}" for c in open_))
    return settled()
