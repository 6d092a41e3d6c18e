"""Print the record of warnings on real series, and what a month of daily updates costs and gives.

python tests/benchmarks/mornings.py [records] [updates]
"""

import logging
import sys
import time
import warnings

import numpy as np
import pandas as pd

import cases
import pymc_hsmm as hsmm
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import scalars
from studies import QUIET, largest_r_hat

ASKED = {"kind": "exceedance", "horizons": 24, "max_draws": 10, "progressbar": False}


def air():
    data = cases.beijing()
    return data.assign(y=np.exp(data["y"]).round())


def lake():
    data = hsmm.read_series(
        cases.real("mendota_2016_hourly.csv"),
        y="phycocyanin",
        covariates=["air_temp", "wind_speed"],
    )
    return data.rename(columns={"phycocyanin": "y"})


def records():
    water, third = lake(), 2 * 5232 // 3
    for name, data, split, threshold, hazard in [
        ("Beijing", air(), 8760, 250, "north_west + dryness"),
        ("Mendota", water, third, water["y"][:third].quantile(0.9), "air_temp + wind_speed"),
    ]:
        for emission in ("auto", "normal"):
            options = {"n_states": 2, "hazard": hazard, "emission": emission, "transform": "log"}
            model = hsmm.build_model(data[:split], "y", **options)
            fit = Fit(hsmm.sample(model, tune=100, draws=200, chains=2, **QUIET))
            print(f"{name}, above {threshold:.3g}: {fit.description.settings.emission}", end=", ")
            print(f"R-hat {largest_r_hat(fit):.2f}")
            for known in (False, True)[: 1 + (emission == "auto")]:
                how = {"every": 7, "known_covariates": known, "random_seed": 0}
                record = hsmm.backtest(fit, data[split:], threshold=threshold, **how, **ASKED)
                print(*record.attrs["notes"])
                print(pd.DataFrame(record.attrs["skill"]).round(3).to_string(), flush=True)


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def updates():
    """Times are the processor's, on one core, with the checks of `sample` as a user runs it."""
    sampling = {"draws": "auto", "max_draws": 1000, "cores": 1, "progressbar": False}
    simulated = hsmm.simulate_lake(3720, alpha=5, random_seed=0).data
    for name, data, options in [
        ("A simulated lake", simulated, {"duration": "air_temp + wind_speed"}),
        ("Beijing", air()[5760:], {"n_states": 2, "transform": "log", "emission": "student_ar2"}),
        ("Mendota", lake(), {"n_states": 2, "transform": "log", "duration": "wind_speed"}),
    ]:
        model = hsmm.build_model(data[:3000], "y", **options)
        hsmm.sample(model, draws=5, tune=5, cores=1, progressbar=False)  # loads the kernels
        idata, whole = timed(hsmm.sample, model, random_seed=0, **sampling)
        shares = {"reweighted": [], "refitted": []}
        for day in range(1, 31):
            idata, took = timed(
                hsmm.update, idata, data[: 3000 + 24 * day], random_seed=day, cores=1
            )
            shares[idata.posterior.attrs["update"]].append(took / whole)
        fit = Fit(idata)
        again = Fit(hsmm.sample(fit.model, random_seed=1, **sampling))
        own, other = (scalars(x)[1] for x in (fit, again))
        sd = other.std(axis=(0, 1))
        apart = np.abs(own.mean(axis=(0, 1)) - other.mean(axis=(0, 1)))[sd > 0] / sd[sd > 0]
        ratio = own.std(axis=(0, 1))[sd > 0] / sd[sd > 0]
        rate = 1 if fit.stat("subsample") is None else float(fit.stat("subsample").mean())
        print(f"{name}: a fit takes {whole:.1f} s, and is subsampled at {rate:.2f}")
        for method, own in shares.items():
            print(f"  {method} {len(own)} times, for a median {np.median(own or [0]):.2f} of that")
        mean, last = sum(map(sum, shares.values())) / 30, idata.posterior.attrs["update"]
        print(f"  {mean:.2f} on average. The last was {last}; against a new fit, its means are")
        print(f"  {apart.max():.2f} sd off at most, its sds {ratio.min():.2f} to {ratio.max():.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for name in sys.argv[1:] or ["records", "updates"]:
        globals()[name]()
