"""Small simulated lakes, and fits of them that several test files share."""

import functools

import numpy as np

import pymc_hsmm as hsmm

QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}
NAMES = ["low", "middle", "high"]


def lake(n_steps=600, seed=0, **options):
    """Three states with stays of about 8 steps, lengthened by `air_temp` in the first alone."""
    weather = hsmm.simulate_lake(n_steps, random_seed=seed).data[["air_temp", "wind_speed"]]
    truth = {"beta": [[2.1, 0.9, 0], [2.0, 0, 0], [2.1, 0, 0]], "mu": [-3, 0, 3]} | options
    return hsmm.simulate_lake(covariates=weather, random_seed=seed, **truth)


@functools.cache
def fitted():
    data = lake(alpha=8.0).data.tz_localize("Etc/GMT+6")
    data.iloc[[0, 50], 0] = np.nan
    model = hsmm.build_model(data, "y", "air_temp + wind_speed", state_names=NAMES)
    return hsmm.sample(model, draws=150, tune=150, chains=2, check=False, **QUIET), model, data
