"""Two short simulated tracks, and fits of them that need no sampling."""

import functools

import numpy as np
import pandas as pd
import xarray as xr

import pymc_hsmm as hsmm
from pymc_hsmm._compat import with_groups

BRIEF = {"draws": 6, "tune": 9, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
BRIEF |= {"check": False, "nuts": {"max_treedepth": 2, "early_max_treedepth": 2}}
OPTIONS = {"y": "y", "duration": "a + b", "n_states": 2, "sequence": "animal", "time": "when"}
OPTIONS |= {"state_names": ["rest", "move"]}


def track(name, n=30):
    """Hourly rows, the same for any `n` as far as they go."""
    a, b, noise = np.random.default_rng(ord(name)).normal(size=(n, 3)).T
    y = 50 + 3.0 * (np.arange(n) // 7 % 2) + noise
    when = pd.date_range("2020-01-01", periods=n, freq="h")
    return pd.DataFrame({"when": when, "animal": name, "y": y, "a": 10 + 3 * a, "b": b})


def tracks(**lengths):
    pieces = [track(name, n) for name, n in (lengths or {"p": 30, "q": 30}).items()]
    return pd.concat(pieces, ignore_index=True)


def invented(model, mu=(50.0, 53.0)):
    """Return two draws for a ready-made model of two states, with labels as PyMC gives them."""
    n = len(model.coords["coef"])
    values = {
        "init": [0.4, 0.6],
        "P": [[0.0, 1], [1, 0]],
        "beta": [np.linspace(1.8, -0.5, n), np.linspace(1.2, 0.4, n)],
        "alpha": [3.0, 5],
        "mu": mu,
        "sigma2": [0.8, 1.3],
    }
    variables = {
        name: (("chain", "draw", *model.named_vars_to_dims[name]), [[x, x]])
        for name, x in values.items()
    }
    coords = {dim: list(model.coords[dim]) for dim in ("state", "next_state", "coef")}
    return with_groups(
        None, posterior=xr.Dataset(variables, coords | {"chain": [0], "draw": [0, 1]})
    )


@functools.cache
def fitted():
    model = hsmm.build_model(tracks(), standardize=True, **OPTIONS)
    return hsmm.sample(model, **BRIEF), model
