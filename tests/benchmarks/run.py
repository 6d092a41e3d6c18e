"""Print the performance figures of docs/explanation/performance.md.

    python tests/benchmarks/run.py [sweeps] [others] [hazard] [setup] [ess] [paper] [plots]

Every timing alternates with what it is compared to, so a busy machine slows both alike.
"""

import io
import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from hmmlearn.hmm import GaussianHMM

import cases
import pymc_hsmm as hsmm
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.starts.start_values import start_values
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import diagnostics, scalars


def seconds(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def ratio(call, reference, budget=2.0):
    """Return the median of call's time over reference's, over alternating rounds."""
    call(), reference()
    rounds, stop = [], time.perf_counter() + budget
    while len(rounds) < 3 or time.perf_counter() < stop:
        rounds.append([min(seconds(f), seconds(f)) for f in (call, reference)])
    return np.median([own / other for own, other in rounds])


def show(label, value, unit, target=None):
    verdict = "" if target is None else f"target {target}: {'met' if value <= target else 'MISSED'}"
    print(f"{label:<58}{value:>10.2f} {unit:<24}{verdict}", flush=True)


def hmm_pass(implementation="log"):
    data, truth = cases.lake()
    hmm, y = GaussianHMM(3, implementation=implementation), data[["y"]].to_numpy()
    hmm.startprob_, hmm.transmat_ = truth["init"], 0.984 * np.eye(3) + 0.016 * truth["P"]
    hmm.means_, hmm.covars_ = truth["mu"][:, None], truth["sigma2"][:, None]
    return lambda: hmm.predict_proba(y)


def state_update(model, point=None):
    step = hsmm.StateStep([model["states"]], warm_start=0, model=model)
    point = point or model.initial_point()
    return lambda: step.step(point)


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def sweeps():
    yardstick, model = hmm_pass(), cases.at_truth(cases.lake())
    show(
        "Yardstick: hmmlearn predict_proba", 1e3 * min(seconds(yardstick) for _ in range(200)), "ms"
    )
    show('hmmlearn, implementation="scaling"', ratio(hmm_pass("scaling"), yardstick), "yardsticks")
    update = state_update(model)
    show("StateStep.step, Poisson stays", ratio(update, yardstick), "yardsticks", 0.5)
    sweep, points = pm.step_methods.CompoundStep(cases.paper_steps(model)), [model.initial_point()]
    sweep.stop_tuning()
    whole = ratio(lambda: points.append(sweep.step(points.pop())[0]), yardstick)
    show("A whole iteration of the paper's four steps", whole, "yardsticks", 0.8)
    spread = cases.at_truth(cases.lake(alpha=1.0))
    show(
        "StateStep.step, negative binomial, alpha 1",
        ratio(state_update(spread), yardstick),
        "yardsticks",
        1.0,
    )
    for label, original in [("Poisson", model), ("negative binomial", spread)]:
        marginal = hsmm.marginalize(original, initvals=False)
        function = marginal.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        start = marginal.initial_point()
        x = np.concatenate([start[value.name].ravel() for value in marginal.value_vars])
        cost = ratio(lambda f=function, x=x: f(x), state_update(original))
        show(f"Marginal logp with gradient, {label}", cost, "state updates", 3.0)
    longer = state_update(cases.at_truth(cases.lake(10 * cases.STEPS)))
    show("Ten times the series: time", ratio(longer, update), "times", 12)
    show("Ten times the series: memory", peak_bytes(longer) / peak_bytes(update), "times", 12)
    season = state_update(cases.at_truth(cases.lake(stretch=60)))
    show("A season by the minute", ratio(season, update) / 60, "times the cost per step", 3)
    pieces = state_update(cases.at_truth(cases.lake(10_000), length=50))
    show(
        "200 sequences of 50 steps",
        ratio(pieces, update) * cases.STEPS / 1e4,
        "times the cost per step",
        1.5,
    )


def others():
    yardstick = hmm_pass()
    for label, options in [
        *((f"{n} states", {"n_states": n}) for n in (2, 5, 10)),
        ("Overlapping states (means 0.5 sd apart)", {"mu": [-0.35, 0, 0.35], "sigma2": [0.5] * 3}),
    ]:
        show(
            label,
            ratio(state_update(cases.at_truth(cases.lake(**options))), yardstick),
            "yardsticks",
        )
    silent = {"mu": [0, 0, 0], "sigma2": [1, 1, 1], "alpha": 1.0}
    for stretch in (1, 10):
        update = state_update(cases.at_truth(cases.lake(stretch=stretch, **silent)))
        label = f"Worst case: no evidence, alpha 1, {cases.STEPS * stretch:,} steps"
        show(label, ratio(update, yardstick) / stretch, "yardsticks per 5,232")
    if path := cases.real("mendota_2021_minute.csv.gz"):
        model = hsmm.build_model(pd.read_csv(path), "stdlevel_carpenter")
        for name, value in start_values(ChainModel(model), [0])[0].items():
            model.set_initval(model[name], value)
        cost = ratio(state_update(model), yardstick) * cases.STEPS / len(model.coords["time"])
        show("Mendota 2021 by the minute, negative binomial", cost, "yardsticks per 5,232")


def hazard():
    yardstick = hmm_pass()

    def update(duration="1", **options):
        return state_update(cases.at_truth(cases.lake(**options), None, duration, cases.FORMULA))

    for law, options in [("negative binomial", {"alpha": 3.0}), ("Poisson", {})]:
        short, longer = update(**options), update(n_steps=10 * cases.STEPS, **options)
        show(f"With a hazard, {law} stays", ratio(short, yardstick), "yardsticks", 1.0)
        show("  ten times the series: time", ratio(longer, short), "times", 12)
        show("  ten times the series: memory", peak_bytes(longer) / peak_bytes(short), "times", 12)
        show(
            "  covariates at entry too",
            ratio(update(cases.FORMULA, **options), yardstick),
            "yardsticks",
        )
        for label, duration in [("", "1"), (", entry too", cases.FORMULA)]:
            cost = ratio(update(duration, n_steps=500, stretch=60, **options), yardstick)
            show(
                f"  stays of thousands of steps{label}",
                cost * cases.STEPS / 3e4,
                "yardsticks per 5,232",
            )


def first_draw():
    model = cases.at_truth(cases.lake())
    sweep = pm.step_methods.CompoundStep(cases.paper_steps(model))
    sweep.stop_tuning()
    sweep.step(model.initial_point())


def setup():
    with tempfile.TemporaryDirectory() as empty:
        env = os.environ | {"NUMBA_CACHE_DIR": empty, "PYTENSOR_FLAGS": f"base_compiledir={empty}"}
        for label, code in [
            ("Set-up before the first draw, caches cold", [__file__, "first_draw"]),
            ("Set-up before the first draw, caches warm", [__file__, "first_draw"]),
            ("  of which imports", [__file__, "--"]),
        ]:
            command = [sys.executable, *code]
            show(
                label,
                seconds(
                    lambda c=command: subprocess.run(c, env=env, check=True, capture_output=True)
                ),
                "s",
            )


def _efficiency(label, model, **options):
    idata = hsmm.sample(model, cores=1, progressbar=False, random_seed=0, **options)
    found = diagnostics(scalars(Fit(idata, model))[1])
    spent, ess = idata["posterior"].attrs["sampling_time"], np.nanmin(found["ess_bulk"])
    show(
        label,
        ess / spent,
        f"ESS/s (least ESS {ess:.0f}, R-hat {np.nanmax(found['r_hat']):.3f}, {spent:.0f} s)",
    )


def ess():
    for label, options in [
        ("Separated", {}),
        ("Overlapping", {"mu": [-0.35, 0, 0.35], "sigma2": [0.5] * 3}),
    ]:
        model = hsmm.build_model(cases.lake(2000, alpha=5.0, **options).data, "y", "air_temp")
        # Gibbs gets 50 times the draws, so that both routes run for minutes.
        for method, times in [("gibbs", 50), ("marginal", 1)]:
            _efficiency(
                f"{label} states, {method}",
                model,
                method=method,
                subsample=1,
                duration_step="nuts",
                chains=2,
                tune=200 * times,
                draws=300 * times,
            )
    if cases.real(""):
        _efficiency("Mendota 2016, all defaults", cases.mendota())


def tempering():
    overlapping = {"mu": [-0.35, 0, 0.35], "sigma2": [0.5] * 3}
    model = hsmm.build_model(cases.lake(2000, alpha=5.0, **overlapping).data, "y", "air_temp")
    for label, options in [
        ("plain", {"draws": 10_000}),
        ("tempered", {"temper": True, "draws": 1000}),
    ]:
        _efficiency(f"Overlapping states, {label}", model, subsample=1, chains=2, **options)


def paper():
    model = hsmm.build_model(cases.lake().data, "y", cases.FORMULA, 3, "poisson", "paper")
    options = {"subsample": 0.3, "duration_step": "metropolis", "chains": 1}
    _efficiency("The paper's 24,000 iterations", model, tune=4000, draws=20000, **options)


def plots():
    lake = cases.lake(stretch=60)
    model = cases.at_truth(lake)
    options = {"duration_step": "metropolis", "chains": 1, "progressbar": False, "check": False}
    idata = hsmm.sample(model, tune=20, draws=100, random_seed=0, **options)

    def render(draw):
        draw()
        plt.savefig(io.BytesIO())
        plt.close("all")

    def plain():
        render(lambda: plt.plot(lake.data.index, lake.data["y"]))

    show("Matplotlib's line of the minute season", min(seconds(plain), seconds(plain)), "s")
    for name in ("states", "durations", "coefficients", "effects", "residuals"):
        plot = getattr(hsmm, f"plot_{name}")
        cost = ratio(lambda plot=plot: render(lambda: plot(idata, model)), plain)
        show(f"plot_{name}, 100 draws", cost, "such lines")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"PyMC {pm.__version__}")
    everything = ["sweeps", "others", "hazard", "setup", "ess", "tempering", "paper", "plots"]
    for section in sys.argv[1:] or everything:
        if section != "--":
            globals()[section]()
