"""Score the chances that a state ends, or is reached, within some steps."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.studies.origins import PATHS, Origins

_REFERENCES = 2000  # origins in the fitted series, from which an event's frequency is taken


def _happened(paths: np.ndarray, n_states: int, horizons: np.ndarray) -> np.ndarray:
    """From (..., step) states, the first of them the present one, to (event, horizon, ...)."""
    later = paths[..., 1:]
    events = np.array([later != paths[..., :1], *(later == j for j in range(n_states))])
    return np.moveaxis(np.logical_or.accumulate(events, axis=-1)[..., horizons - 1], -1, 1)


def fitted_origins(origins: Origins, ahead: int) -> np.ndarray:
    """Return last steps seen whose whole horizon lies in the same fitted sequence."""
    steps = np.arange(max(origins.steps[0] - ahead, 0))
    ends = origins.fit.reading.lengths.cumsum()
    return steps[steps + ahead < ends[np.searchsorted(ends, steps, side="right")]]


def score_events(origins: Origins, horizons: np.ndarray, draws: Iterable[Draw]) -> pd.DataFrame:
    """Set the chances at each origin against paths that were drawn given all the data."""
    fit, earlier = origins.fit, fitted_origins(origins, origins.ahead)
    earlier = earlier[:: earlier.size // _REFERENCES + 1]
    chances, outcomes, frequencies = [], [], []
    for values in draws:
        chances.append(_happened(origins.paths(values), fit.n_states, horizons).mean(axis=-1))
        smoothed = [fit.draw_path(values, seed) for seed in origins.rng.integers(2**32, size=PATHS)]
        windows = sliding_window_view(np.array(smoothed), origins.ahead + 1, axis=1)
        outcomes.append(_happened(windows[:, origins.steps - 1], fit.n_states, horizons).mean(2))
        before = _happened(windows[0, earlier], fit.n_states, horizons)
        frequencies.append((before.sum(axis=-1, keepdims=True) + 0.5) / (earlier.size + 1))
    chance, outcome, usual = (np.mean(x, axis=0) for x in (chances, outcomes, frequencies))
    columns = {"chance": chance, "outcome": outcome}
    for name, p in [("brier", chance), ("brier_climatology", usual)]:
        columns[name] = outcome * (1 - p) ** 2 + (1 - outcome) * p**2
    events = ["ends", *(f"reaches {state}" for state in fit.states)]
    index = pd.MultiIndex.from_product(
        [events, horizons, origins.index], names=["event", "horizon", "origin"]
    )
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index)
