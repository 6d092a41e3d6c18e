"""A simulated lake, with the estimates of the paper's Tables 1, 2 and 4 as its truth."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.signal import lfilter

from pymc_hsmm.limits import MAX_SIMULATED, require_at_most, require_memory
from pymc_hsmm.spec.design import lagged_design

COVARIATES = ["air_temp", "wind_speed", "rel_hum", "par"]
PAPER = {
    "mu": [-2.18, 0.09, 1.75],
    "sigma2": [0.76, 0.45, 0.45],
    "P": [[0, 0.96, 0.04], [0.59, 0, 0.41], [0.09, 0.91, 0]],
    "beta": [
        [4.37, -0.16, -0.19, 0.04, 0.32],
        [3.43, 0.03, 0.07, -0.37, -0.28],
        [4.57, 0.08, 0.04, 0.11, -0.02],
    ],
}


class Lake(NamedTuple):
    """Simulated `data` (columns `y`, `state` and the covariates), and the `truth` behind them."""

    data: pd.DataFrame
    truth: dict[str, np.ndarray]


def ar_noise(rng: np.random.Generator, n_steps: int, psi: float) -> np.ndarray:
    """Draw a stationary AR(1) series of variance 1."""
    shocks = rng.standard_normal(n_steps)
    shocks[1:] *= np.sqrt(1 - psi**2)
    return lfilter([1.0], [1.0, -psi], shocks)


def _weather(rng: np.random.Generator, n_steps: int) -> pd.DataFrame:
    hour = np.arange(n_steps)
    day, season = -np.cos(2 * np.pi * hour / 24), np.sin(np.pi * hour / 5232) ** 2
    columns = [
        9 + 13 * season + 3 * day + 3 * ar_noise(rng, n_steps, 0.97),
        4.5 * np.exp(0.45 * ar_noise(rng, n_steps, 0.9)),
        np.clip(72 - 8 * day + 11 * ar_noise(rng, n_steps, 0.95), 15, 100),
        1400 * np.maximum(day + 0.2, 0) * stats.norm.cdf(0.7 + ar_noise(rng, n_steps, 0.9)),
    ]
    index = pd.date_range("2018-04-11", periods=n_steps, freq="h", name="time")
    return pd.DataFrame(dict(zip(COVARIATES, columns, strict=True)), index)


def simulate_lake(
    n_steps: int = 5232,
    *,
    ar: float = 0.0,
    alpha: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    random_seed: int | np.random.Generator | None = None,
    **truth: Any,
) -> Lake:
    """Simulate hourly weather, regimes whose stays depend on it, and a sensor.

    Parameters
    ----------
    n_steps : int
        How many hours to simulate.
    ar : float in (-1, 1)
        Lag-one correlation of the noise, which starts afresh with each stay (the paper's
        section 3.5).
    alpha : float or (state,), optional
        Makes the stays negative binomial with this shape, rather than Poisson.
    covariates : DataFrame, optional
        Replaces the simulated weather, and sets the length.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    **truth
        Replacements for `mu`, `sigma2`, `P`, `beta` (on `duration_design`'s scale) and `init`.

    Returns
    -------
    Lake
        A named tuple. `data` has the sensor `y`, the weather and the true `state` for each step,
        and `truth` the parameters.

    Examples
    --------
    >>> import pymc_hsmm as hsmm
    >>> lake = hsmm.simulate_lake(48, random_seed=0)
    >>> lake.data.shape
    (48, 6)
    """
    if unknown := set(truth) - {*PAPER, "init"}:
        raise TypeError(f"simulate_lake has no parameter {unknown.pop()!r}.")
    if not -1 < ar < 1:
        raise ValueError("`ar` must lie strictly between -1 and 1.")
    require_at_most(n_steps, MAX_SIMULATED, "simulated steps")
    require_memory(300.0 * n_steps, "The simulated lake", "Ask for fewer steps.")
    rng = np.random.default_rng(random_seed)
    weather = _weather(rng, n_steps) if covariates is None else pd.DataFrame(covariates)
    true = {name: np.array(value, float) for name, value in (PAPER | truth).items()}
    n_states, n_steps, design = len(true["mu"]), len(weather), lagged_design(weather)
    true.setdefault("init", np.full(n_states, 1 / n_states))
    for name, shape in [
        ("sigma2", (n_states,)),
        ("P", (n_states, n_states)),
        ("beta", (n_states, design.shape[1])),
    ]:
        if true[name].shape != shape:
            raise ValueError(f"`{name}` must have shape {shape}, not {true[name].shape}.")
    if np.diagonal(true["P"]).any():
        raise ValueError("`P` must have a zero diagonal.")
    if alpha is not None:
        true["alpha"] = np.broadcast_to(alpha, n_states).astype(float)

    rates = np.exp(np.clip(design @ true["beta"].T, -25, 25))
    path, noise = np.empty(n_steps, "int16"), np.empty(n_steps)
    t, j = 0, rng.choice(n_states, p=true["init"])
    while t < n_steps:
        law, params = stats.poisson, [rates[t, j]]
        if alpha is not None:
            law, params = stats.nbinom, [true["alpha"][j], 1 / (1 + rates[t, j] / true["alpha"][j])]
        d = law.isf((1 - rng.random()) * law.sf(0, *params), *params)
        d = int(np.clip(np.nan_to_num(d, nan=n_steps), 1, n_steps - t))
        path[t : t + d], noise[t : t + d] = j, ar_noise(rng, d, ar)
        t, j = t + d, rng.choice(n_states, p=true["P"][j])
    y = true["mu"][path] + np.sqrt(true["sigma2"][path]) * noise
    return Lake(
        pd.concat([pd.DataFrame({"y": y, "state": path}, weather.index), weather], axis=1), true
    )
