"""Print how long a user waits, from a data frame to a checked fit, on one core.

    python tests/benchmarks/answers.py [--seeds 0 1 2] [--method laplace] [muskox elk ...]

Each fit has a process of its own, in which PyTensor's cache is empty, as for a model that has just
been written. A fit of another, tiny model first imports the modules and loads the kernels. Times
are processor time, compilers included, in passes of the yardstick, which is timed before and after.
"""

import argparse
import cProfile
import json
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from hmmlearn.hmm import GaussianHMM

import cases
import pymc_hsmm as hsmm
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.runner.run import Run
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.report.page import Report
from run import hmm_pass


def simulated_short():
    truth = {"mu": [0, 3], "sigma2": [1, 1], "P": [[0, 1], [1, 0]], "alpha": 3}
    return hsmm.simulate_lake(300, beta=[[2.5, 0, 0, 0, 0]] * 2, random_seed=0, **truth).data


def real_short():
    """Return 300 days of Beijing's mean PM2.5, in logs."""
    return cases.beijing()[["y"]].resample("1D").mean().dropna()[:300].reset_index(drop=True)


def muskox(half):
    steps = pd.read_csv(cases.real("muskox.csv"))[["step"]]
    return steps[1000 * half : 1000 * (half + 1)].reset_index(drop=True)


def mendota():
    path = cases.real("mendota_2016_hourly.csv")
    return hsmm.read_series(path, y="phycocyanin", covariates=cases.COVARIATES)


def cascade():
    rows = pd.read_csv(cases.real("cascade_hourly.csv"), parse_dates=["time"])
    rows = rows[rows["time"].dt.hour % 3 == 0].reset_index(drop=True)
    summer = rows["lake"] + " " + rows["year"].astype(str)
    return pd.DataFrame({"y": np.log(rows["pigment"].where(rows["pigment"] > 0)), "summer": summer})


def gamma_by_hand(data):
    y = data["step"].where(data["step"] > 0).to_numpy()
    with pm.Model() as model:
        rate = pm.math.exp(pm.Normal("beta", 3.0, 2.0, shape=3))
        stays = hsmm.ZeroTruncatedNegativeBinomial.dist(
            rate, pm.LogNormal("alpha", 1, 1.5, shape=3)
        )
        jumps, init = hsmm.JumpMatrix("P", 1.0, 3), pm.Dirichlet("init", np.ones(3))
        states = hsmm.SemiMarkovChain("states", jumps, stays, init, shape=y.size)
        mean, sd = (pm.LogNormal(name, 4.0, 2.0, shape=3) for name in ("mu", "sd"))
        pm.Gamma("step", mu=mean[states], sigma=sd[states], observed=y)
    return model


def ready_made(**options):
    return lambda data: hsmm.build_model(data, **options)


LAKE = {"y": "phycocyanin", "standardize": True}
GAMMA = ready_made(y="step", emission="gamma")
ELK = {"emission": {"step": "gamma", "angle": "vonmises"}, "sequence": "elk", "n_states": 2}
WORK = {  # the data, and the model of those
    "small": (simulated_short, ready_made(y="y", n_states=2)),
    "days": (real_short, ready_made(y="y", n_states=2)),
    "muskox": (lambda: muskox(0), GAMMA),
    "muskox2": (lambda: muskox(1), GAMMA),
    "hand": (lambda: muskox(0), gamma_by_hand),
    "elk": (
        lambda: pd.read_csv(cases.real("elk.csv")),
        ready_made(hazard="water", durations="geometric", **ELK),
    ),
    "mendota": (mendota, ready_made(duration=cases.FORMULA, **LAKE)),
    "ar1": (mendota, ready_made(duration=cases.FORMULA, emission="ar1", **LAKE)),
    "hazard": (mendota, ready_made(hazard=cases.FORMULA, **LAKE)),
    "cascade": (cascade, ready_made(y="y", n_states=2, sequence="summer", group="summer")),
}
WORK["report"] = WORK["mendota"]


def timed(call):
    began = sum(os.times()[:4])
    return call(), sum(os.times()[:4]) - began


def time_in_iterations():
    """Count the time that chains spend advancing."""
    spent, advance = [0.0], Run.advance

    def counted(self, until):
        more, seconds = timed(lambda: advance(self, until))
        spent[0] += seconds
        return more

    Run.advance = counted
    return spent


def plain_hmm(model):
    """Return a call of hmmlearn's `fit`, from five starts, on the first observed column."""
    reading = ChainModel(model)
    y, n_states = reading.series()[:, 0], reading.n_states
    y = y[np.isfinite(y), None]
    return lambda: [GaussianHMM(n_states, n_iter=200, random_state=i).fit(y) for i in range(5)]


def measure(name, seed, method, profile):
    run = {"draws": "auto", "cores": 1, "progressbar": False, "method": method}
    brief = {} if method == "laplace" else {"tune": 4, "max_draws": 8, "chains": 1}
    hsmm.sample(hsmm.build_model(simulated_short()[:60], "y", n_states=2), **run | brief)
    (load, build), yardstick, iterating = WORK[name], hmm_pass(), time_in_iterations()
    data = load()

    def passes():
        return timed(lambda: [yardstick() for _ in range(100)])[1] / 100

    def fit():
        return hsmm.sample(build(data), random_seed=seed, **run)

    def report():
        with tempfile.TemporaryDirectory() as folder:
            settings = {"file": name, "model": {"y": ["y"]}, "interrupted": False, "notes": []}
            Report(Fit(finished), settings | {"seed": seed}).write(Path(folder))
        return finished

    if name == "report":  # the command line leaves the checks to the report
        finished, work = hsmm.sample(build(data), random_seed=seed, check=False, **run), report
        iterating[0] = 0.0
    else:
        work = fit
    profiler, before = cProfile.Profile(), passes()
    idata, seconds = timed((lambda: profiler.runcall(work)) if profile else work)
    unit = (before + passes()) / 2
    if profile:
        profiler.dump_stats(profile)
    return {
        "passes": round(seconds / unit),
        "iterating": round(iterating[0] / unit),
        "seconds": round(seconds, 1),
        "draws": idata["posterior"].sizes["draw"],
        "stopped": idata["posterior"].attrs.get("stopped"),
        "diverged": int(idata["sample_stats"]["diverging"].sum()) if method != "laplace" else 0,
        "hmmlearn": round(timed(plain_hmm(build(data)))[1] / unit),
    }


def in_a_new_process(name, seed):
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={empty}"}
        command = [sys.executable, __file__, name, "--here", "--seeds", str(seed)]
        command += ["--method", arguments.method, "--profile", arguments.profile]
        done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(WORK))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--method", default="gibbs")
    parser.add_argument("--profile", default="", help="a file for cProfile's figures")
    parser.add_argument("--here", action="store_true", help="measure in this process")
    arguments = parser.parse_args()
    for name in arguments.names:
        if arguments.here:
            print(
                json.dumps(measure(name, arguments.seeds[0], arguments.method, arguments.profile))
            )
            continue
        rows = pd.DataFrame([in_a_new_process(name, seed) for seed in arguments.seeds])
        print(f"{name}, PyMC {pm.__version__}: {rows['passes'].median():,.0f} passes")
        print(rows.set_axis(arguments.seeds).to_string(), flush=True)
