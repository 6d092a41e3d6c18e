"""Print how often the `regimes` and `covariates` checks pass, on simulated series.

python tests/benchmarks/verdicts.py [regimes] [covariates]

The thresholds were chosen on other seeds.
"""

import itertools
import logging
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import cases
import pymc_hsmm as hsmm
from pymc_hsmm.diagnostics import held_out
from pymc_hsmm.diagnostics.regime_check import regimes as judge
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.screening.regime_evidence import weigh

sys.path.append(str(Path(__file__).parents[1] / "support"))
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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for section in sys.argv[1:] or ["regimes", "covariates"]:
        globals()[section]()
