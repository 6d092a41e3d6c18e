"""Print how long a user waits, from a data frame to a checked fit, on one core.

    python tests/benchmarks/answers.py [--seed N] [mendota laplace ar1 hazard small gamma season]

Times are processor time, in passes of the yardstick, which is timed before and after each fit.
"""

import argparse
import logging
import resource
import time
import warnings

import numpy as np
import pymc as pm
from hmmlearn.hmm import GaussianHMM

import cases
import pymc_hsmm as hsmm
from pymc_hsmm.inference.runner.run import Run
from run import hmm_pass

AUTO = {"draws": "auto", "cores": 1, "progressbar": False, "random_seed": 0}


def mendota():
    path = cases.real("mendota_2016_hourly.csv")
    return hsmm.read_series(path, y="phycocyanin", covariates=cases.COVARIATES)


def small():
    truth = {"mu": [0, 3], "sigma2": [1, 1], "P": [[0, 1], [1, 0]], "alpha": 3}
    return hsmm.simulate_lake(300, beta=[[2.5, 0, 0, 0, 0]] * 2, random_seed=0, **truth).data


def short_stays():
    data = hsmm.simulate_lake(1000, beta=[[1.3, 0, 0, 0, 0]] * 3, alpha=10, random_seed=0).data
    shape, mean = np.array([[4, 6, 9], [1, 5, 15]])[:, data["state"]]
    return data.assign(y=np.random.default_rng(0).gamma(shape, mean / shape))


LAKE = {"y": "phycocyanin", "standardize": True}
ENTRY = LAKE | {"duration": cases.FORMULA}
MINUTES = {"y": "y", "duration": cases.FORMULA, "durations": "poisson"}
WORK = {  # the data, the model, and the method
    "mendota": (mendota, ENTRY, "gibbs"),
    "laplace": (mendota, ENTRY, "laplace"),
    "ar1": (mendota, ENTRY | {"emission": "ar1"}, "gibbs"),
    "hazard": (mendota, LAKE | {"hazard": cases.FORMULA}, "gibbs"),
    "small": (small, {"y": "y", "n_states": 2}, "gibbs"),
    "gamma": (short_stays, {"y": "y", "emission": "gamma"}, "gibbs"),
    "season": (lambda: cases.lake(stretch=60).data, MINUTES, "gibbs"),
}


def timed(call):
    began = time.process_time()
    return call(), time.process_time() - began


def time_in_iterations():
    """Count the time that chains spend advancing."""
    spent, advance = [0.0], Run.advance

    def counted(self, until):
        more, seconds = timed(lambda: advance(self, until))
        spent[0] += seconds
        return more

    Run.advance = counted
    return spent


def measure(name, yardstick, iterating):
    load, options, method = WORK[name]
    data = load()
    with warnings.catch_warnings():  # fill the caches
        warnings.simplefilter("ignore")
        brief = {"draws": 8} if method == "laplace" else {"tune": 4, "max_draws": 8, "chains": 1}
        rows = data[: {"laplace": 200, "season": 5000}.get(name)]
        hsmm.sample(hsmm.build_model(rows, **options), method=method, **AUTO | brief)
    passes, iterating[0] = [timed(yardstick)[1] for _ in range(40)], 0.0
    idata, seconds = timed(
        lambda: hsmm.sample(hsmm.build_model(data, **options), method=method, **AUTO)
    )
    unit = np.median(passes + [timed(yardstick)[1] for _ in range(40)])
    y = data[options["y"]]
    y = (hsmm.standardized_level(y) if options.get("standardize") else y).dropna().to_frame()
    hmms = [GaussianHMM(options.get("n_states", 3), n_iter=200, random_state=i) for i in range(5)]
    plain = timed(lambda: [hmm.fit(y) for hmm in hmms])[1] if name != "season" else np.nan
    print(
        f"{name}: {seconds / unit:,.0f} passes ({seconds:.1f} s), {iterating[0] / unit:,.0f} of "
        f"them iterating; {idata.posterior.sizes['draw']} draws a chain, "
        f"{idata.posterior.attrs.get('stopped')}; hmmlearn's five fits {plain / unit:,.0f}; "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"PyMC {pm.__version__}")
    tools = hmm_pass(), time_in_iterations()
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(WORK))
    parser.add_argument("--seed", type=int, default=0)
    AUTO["random_seed"] = (arguments := parser.parse_args()).seed
    for name in arguments.names:
        measure(name, *tools)
