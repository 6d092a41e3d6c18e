"""The order in which states are numbered: by level, and where levels are alike, by spread."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

_NEGLIGIBLE_LEVEL = 0.1  # a difference of means, in the wider state's standard deviations
_NEGLIGIBLE_SPREAD = 0.2  # a difference of log standard deviations
_STANDARD_ERRORS = 3.0  # within which a difference is chance
_PLAIN = 0.5  # on either scale, a difference that counts however few the readings


class Trait(NamedTuple):
    """A number for each state, and which pairs of states it tells `apart`, as (state, state)."""

    values: np.ndarray
    apart: np.ndarray


def _trait(values: np.ndarray, unit: np.ndarray, errors: np.ndarray, negligible: float) -> Trait:
    chance = _STANDARD_ERRORS * np.hypot.outer(errors, errors)
    needed = np.clip(chance, negligible * unit, _PLAIN * unit)
    return Trait(values, np.abs(np.subtract.outer(values, values)) > needed)


def level_and_spread(y: np.ndarray, weights: np.ndarray) -> Iterator[Trait]:
    """Describe the states by one column, given their (state, time) probabilities."""
    seen = ~np.isnan(y)
    if not seen.any():
        return
    y, weights = y[seen], weights[:, seen] + 1e-300
    count = weights.sum(axis=1)
    mean = weights @ y / count
    deviations = y - mean[:, None]
    variance = (weights * deviations**2).sum(axis=1) / count + 1e-300
    lagged = np.minimum(weights[:, 1:], weights[:, :-1]) * deviations[:, 1:] * deviations[:, :-1]
    correlation = np.clip(lagged.sum(axis=1) / count / variance, 0, 0.99)
    independent = np.maximum(count * (1 - correlation) / (1 + correlation), 1)
    sd = np.sqrt(variance)
    yield _trait(mean, np.maximum.outer(sd, sd), sd / np.sqrt(independent), _NEGLIGIBLE_LEVEL)
    yield _trait(np.log(sd), np.ones(1), 1 / np.sqrt(2 * independent), _NEGLIGIBLE_SPREAD)


def _sorted(states: np.ndarray, traits: Sequence[Trait]) -> np.ndarray:
    """Sort by the first trait. Runs of states that it does not tell apart go on to the next."""
    if len(states) < 2 or not traits:
        return states
    rising = np.argsort(traits[0].values[states], kind="stable")
    breaks = traits[0].apart[states[rising[:-1]], states[rising[1:]]]
    runs = np.split(rising, 1 + np.flatnonzero(breaks))
    return np.concatenate([_sorted(states[np.sort(run)], traits[1:]) for run in runs])


def state_order(columns: Iterable[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the states in order, and whether something tells each from every other.

    They rise with the first column's level, then with its spread, then likewise with later columns.
    """
    traits = [trait for y in columns for trait in level_and_spread(y, weights)]
    if not traits:
        return np.arange(len(weights)), True
    distinct = np.any([np.eye(len(weights), dtype=bool), *(x.apart for x in traits)], axis=0)
    return _sorted(np.argsort(traits[0].values, kind="stable"), traits), bool(distinct.all())
