"""Print how often the checks pass, and the right number of states is chosen, on simulated series.

python tests/benchmarks/verdicts.py [regimes] [covariates] [sequences] [states] [regular]

The thresholds were chosen on other seeds. The first set of `states` informed how the noise is
judged.
"""

import itertools
import logging
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import cases
import pymc_hsmm as hsmm
from pymc_hsmm.diagnostics import held_out, sequence_check
from pymc_hsmm.diagnostics.regime_check import regimes as judge
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.screening.regime_evidence import weigh

sys.path.append(str(Path(__file__).parents[1] / "support"))
import regimes as simulated
from no_regimes import KINDS

BRIEF = {"tune": 60, "draws": 100, "chains": 1, "progressbar": False, "check": False}


def passes(y, n_states):
    evidence = weigh(y, [y.size], n_states, [24, 168])
    return bool(evidence.gain > evidence.needed)


def regimes():
    rng, alarms = np.random.default_rng(2024), Counter()
    sizes = list(itertools.product([500, 2000, 5000], [2, 3]))
    for (kind, make), (n, n_states) in itertools.product(KINDS.items(), sizes):
        alarms[kind] += passes(make(rng, n), n_states)
    print(f"No regimes: {alarms.total()} of {len(KINDS) * len(sizes)} pass", +alarms, flush=True)
    for n, ar in [(5232, 0), (5232, 0.5), (5232, 0.75), (5232, 0.85), (1000, 0.85)]:
        lakes = (hsmm.simulate_lake(n, ar=ar, random_seed=1000 + seed) for seed in range(10))
        found = sum(passes(lake.data["y"].to_numpy(), 3) for lake in lakes)
        print(f"Lakes of {n} steps, noise {ar}: {found} of 10 pass", flush=True)


def covariates():
    def count(name, frames, n_states):
        tally = Counter()
        for data in frames:
            model = hsmm.build_model(data, "y", cases.FORMULA, n_states)
            fit = Fit(hsmm.sample(model, random_seed=0, **BRIEF))
            excluded = hsmm.summary(fit, max_draws=20).loc["effects", "excludes_zero"]
            useful = fit.judged(held_out.covariates).passed
            tally.update({"series": 1, "with an interval that excludes zero": int(excluded.any())})
            tally.update({"pass": int(useful)})
            tally.update({"findings": int(excluded.any() and useful and fit.judged(judge).passed)})
        print(name, dict(tally), flush=True)

    def shifted(data):
        return data.assign(**{name: np.roll(data[name], 2000) for name in cases.COVARIATES})

    rng = np.random.default_rng(2025)
    weather = (hsmm.simulate_lake(2000, random_seed=2000 + seed).data for seed in itertools.count())
    free = (next(weather).assign(y=make(rng, 2000)) for make in 2 * list(KINDS.values()))
    count("No regimes", free, 2)
    lakes = [hsmm.simulate_lake(ar=0.5, alpha=5, random_seed=3000 + k).data for k in range(20)]
    count("Placebos", map(shifted, lakes), 3)
    count("The paper's effects, alpha 5", lakes[:10], 3)
    poisson = (hsmm.simulate_lake(ar=0.5, random_seed=4000 + k).data for k in range(10))
    count("The paper's effects, Poisson stays", poisson, 3)


def sequences():
    """A fit counts as following the sensors if it decodes under 75% of the steps rightly."""
    kinds = {
        "two sensors": lambda rng, n: {"offsets": rng.permutation(np.arange(n) % 2) * 10},
        "a sensor each": lambda rng, n: {"offsets": rng.normal(0, 6, n)},
        "one odd sensor": lambda rng, n: {"offsets": 12 * (np.arange(n) == 1)},
        "other gains": lambda rng, n: {"scales": 8.0 ** rng.permutation(np.arange(n) % 2)},
        "any shares": lambda rng, n: {"shares": rng.uniform(0.05, 0.95, n)},
        "extreme shares": lambda rng, n: {"shares": np.where(np.arange(n) % 2, 0.92, 0.08)},
        "some without": lambda rng, n: {"shares": (np.arange(n) % 2) * rng.uniform(0.3, 0.8, n)},
        "short sequences": lambda rng, n: {"shares": [0.4] * 5 * n, "n": 40, "cycle": 120},
    }
    rng = np.random.default_rng(2027)
    for number, (kind, options) in enumerate(kinds.items()):
        tally = Counter()
        for n, gap, rho in itertools.product([3, 5, 9], [2.0, 4.0], [0.0, 0.7]):
            given = {"shares": rng.uniform(0.15, 0.45, n), "gap": gap, "rho": rho}
            data = simulated.summers(rng, **given | options(rng, n))
            model = hsmm.build_model(data, "y", n_states=2, sequence="year")
            fit = Fit(hsmm.sample(model, random_seed=0, **BRIEF))
            right = (hsmm.viterbi(fit).values == data["truth"]).mean()
            sample = [(values, fit.path(values)) for values in fit.draws(14)]
            passed = sequence_check.sequences(fit, sample).passed
            truth = "follows the sensors" if number < 4 and right < 0.75 else "follows the regimes"
            tally[truth, "passes" if passed else "fails"] += 1
        print(kind, dict(tally), flush=True)


def states():
    for seed in (2027, 31):
        states_of_one_set(seed)


def states_of_one_set(seed):
    rng, tally = np.random.default_rng(seed), Counter()
    run = {"tune": 100, "draws": 100, "chains": 2}
    for _, rho, k in itertools.product(range(3), [0.0, 0.5, 0.8], [1, 2, 3, 4]):
        y = 3.0 * simulated.path(rng, 1000, [20] * k) + simulated.noise(rng, 1000, rho)
        options = {"sample_kwargs": run, "progressbar": False, "random_seed": 0}
        table = hsmm.compare_n_states(pd.DataFrame({"y": y}), range(1, 6), y="y", **options)
        tally[rho, int(np.sign(table.attrs["chosen"] - k))] += 1
        print(k, "states, noise", rho, table.attrs["chosen"], table.attrs["close"], flush=True)
    print("By the noise's correlation, and the sign of the error:", sorted(tally.items()))


def regular():
    """A cycle of four phases, two of which look alike, as those of a heartbeat do."""
    for shape, durations in itertools.product([55.0, 4.0], ["geometric", "negbinomial", "gamma"]):
        right, failed = [], 0
        for seed in range(5):
            rng = np.random.default_rng(seed)
            z = simulated.path(rng, 3000, [6, 10.5, 5, 22], shape, cyclic=True)
            y = np.array([1.5, 0, 1.2, 0])[z] + rng.normal(size=z.size)
            data = pd.DataFrame({"y": y, "phase": z})
            options = {"allowed_jumps": np.roll(np.eye(4), 1, axis=1), "known_states": "phase"}
            model = hsmm.build_model(data[:1500], "y", "1", 4, durations, **options)
            fit = Fit(hsmm.sample(model, random_seed=0, **BRIEF))
            found = hsmm.viterbi(fit, new_data=data.loc[1500:, ["y"]], lengths=[1500])
            right.append((found.values[1500:] == z[1500:]).mean())
            failed += hsmm.check(fit).attrs["too_regular"]
        print(f"Shape {shape}, {durations}: {np.mean(right):.1%} right, {failed} of 5 too regular")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for section in sys.argv[1:] or ["regimes", "covariates", "sequences", "states", "regular"]:
        globals()[section]()
