"""The models that the benchmarks time."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_hsmm as hsmm
from pymc_hsmm.studies.simulated_lake import COVARIATES, PAPER

FORMULA = " + ".join(COVARIATES)
STEPS = 5232


def lake(n_steps=STEPS, n_states=3, stretch=1, **options):
    """Simulate a lake. `stretch` makes each hour that many steps, and stays that much longer."""
    beta = np.array(PAPER["beta"])[np.arange(n_states) % 3] + np.log(stretch) * np.eye(5)[0]
    if n_states != 3:
        jumps = (1 - np.eye(n_states)) / (n_states - 1)
        options = {
            "mu": 2.0 * np.arange(n_states),
            "sigma2": [0.5] * n_states,
            "P": jumps,
        } | options
    weather = hsmm.simulate_lake(n_steps, random_seed=0).data[COVARIATES]
    index = pd.date_range(
        "2018-04-11", periods=n_steps * stretch, freq=pd.Timedelta("1h") / stretch
    )
    weather = weather.reindex(index).interpolate()
    return hsmm.simulate_lake(covariates=weather, beta=beta, random_seed=1, **options)


def at_truth(simulated, length=None, duration=FORMULA, hazard=None):
    """Return the paper's model (with `alpha`, the negative binomial one), starting at the truth."""
    data, truth = simulated
    data = data.assign(piece=np.arange(len(data)) // (length or len(data)))
    family = "negbinomial" if "alpha" in truth else "poisson"
    model = hsmm.build_model(
        data,
        "y",
        duration,
        len(truth["mu"]),
        family,
        "paper",
        hazard=hazard,
        sequence="piece",
        right_censored=True,
    )
    truth = truth | {"beta": truth["beta"][:, : len(model.coords["coef"])]}
    if hazard is not None:
        truth["beta_hazard"] = np.full((len(truth["mu"]), len(model.coords["hazard_coef"])), 0.4)
    for name, value in (truth | {"states": data["state"].to_numpy()}).items():
        model.set_initval(model[name], value)
    return model


def paper_steps(model):
    return [
        hsmm.TransitionStep([model["init"], model["P"]], model=model),
        pm.Metropolis([model["beta"]], model=model),
        hsmm.StateStep([model["states"]], model=model),
        hsmm.EmissionStep([model["mu"], model["sigma2"]], subsample=0.3, model=model),
    ]


def real(name):
    """Return the path of a real data set, or None."""
    folder = os.environ.get("PYMC_HSMM_DATA")
    return None if folder is None else Path(folder) / name


def beijing():
    """Return log PM2.5 as `y`, with the weather as in the notebook."""
    raw = pd.read_csv(real("beijing_2010_2011.csv"))
    speed = raw["Iws"].diff().where(raw["cbwd"] == raw["cbwd"].shift(), raw["Iws"])
    air = pd.DataFrame({"y": np.log(raw["pm2.5"].where(raw["pm2.5"] > 0))})
    air["north_west"] = speed.where(speed >= 0, raw["Iws"]) * (raw["cbwd"] == "NW")
    air["dryness"], air["rain"] = raw["TEMP"] - raw["DEWP"], 1.0 * (raw["Ir"] + raw["Is"] > 0)
    return air.set_axis(pd.to_datetime(raw[["year", "month", "day", "hour"]]))


def mendota(**options):
    data = hsmm.read_series(real("mendota_2016_hourly.csv"), y="phycocyanin", covariates=COVARIATES)
    return hsmm.build_model(data, "phycocyanin", FORMULA, standardize=True, **options)
