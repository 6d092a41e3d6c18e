"""Print how forecasts of real series score against baselines, and what their intervals cover.

python tests/benchmarks/forecasts.py [mendota] [beijing] [mendota_2021]
"""

import logging
import sys
import warnings

import numpy as np
import pandas as pd

import cases
import pymc_hsmm as hsmm
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.new_sequences import NewSequences
from pymc_hsmm.predict.new_steps import extended
from pymc_hsmm.screening.column_series import standard_error
from studies import QUIET, largest_r_hat

HORIZONS = np.array([1, 6, 24, 72])
ROLLING = {"horizons": HORIZONS, "max_draws": 20, "progressbar": False, "random_seed": 0}
ORIGINS, HISTORY = 100, 400  # of the intervals, and the steps before each that they are shown


def level(readings):
    split = 2 * len(readings) // 3
    return hsmm.standardized_level(readings, n_train=split).to_frame("y"), split, 3


def mendota():
    return level(hsmm.read_series(cases.real("mendota_2016_hourly.csv"))["phycocyanin"])


def mendota_2021():
    readings = pd.read_csv(cases.real("mendota_2021_minute.csv.gz"))["bga"]
    return level(readings.groupby(np.arange(len(readings)) // 60).mean())


def beijing():
    return cases.beijing()[["y"]], 8760, 2


def scores(fit, later, every):
    table = hsmm.backtest(fit, later, every=every, baselines=True, **ROLLING)
    print(table.mean().unstack().round(2))
    for h in HORIZONS:
        own = table.xs(h, axis=1, level="horizon").dropna()
        lead = (own["hsmm"] - own[own.drop(columns="hsmm").mean().idxmax()]).to_numpy()
        print(f"{h} h: lead {lead.mean():+.2f} ± {standard_error(lead, 10) / lead.size:.2f}")


def coverage(fit, data, split):
    whole, y = extended(fit, data[split:]), data["y"].to_numpy()
    paths = [whole.draw_path(values, seed) for seed, values in enumerate(whole.draws(20))]
    readings, ends = [], []
    for t in np.linspace(split, len(data) - 200, ORIGINS).astype(int):
        recent = NewSequences(fit, data[t - HISTORY : t]).over([0])
        draws = hsmm.forecast(recent, 72, max_draws=200, random_seed=t)["y"][..., HORIZONS - 1]
        low, high = draws.quantile([0.05, 0.95], ("chain", "draw")).values
        seen = y[t + HORIZONS - 1]
        readings.append(np.where(np.isnan(seen), np.nan, (low <= seen) & (seen <= high)))
        left = hsmm.time_left(recent, max_draws=10, random_seed=t).loc["overall"]
        lasted = np.array([np.append(x[t:] != x[t - 1], True).argmax() for x in paths])
        ends.append(np.mean((left["lower"] <= lasted) & (lasted <= left["upper"])))
    print("90% intervals: forecast", np.nanmean(readings, axis=0).round(2), end=" ")
    print(f"({np.nanmean(readings):.1%}), time_left {np.mean(ends):.1%}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for name in sys.argv[1:] or ["mendota", "beijing", "mendota_2021"]:
        data, split, n_states = globals()[name]()
        for emission in ("auto", "normal"):
            model = hsmm.build_model(data[:split], "y", n_states=n_states, emission=emission)
            fit = Fit(hsmm.sample(model, tune=200, draws=500, chains=2, **QUIET))
            print(name, fit.description.settings.emission, f"R-hat {largest_r_hat(fit):.2f}")
            scores(fit, data[split:], 23 if name == "beijing" else 7)
            if name != "mendota_2021":
                coverage(fit, data, split)
