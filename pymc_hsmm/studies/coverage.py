"""The paper's simulation study: what subsampling does to the coverage of the means."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from pymc_hsmm._compat import Seed
from pymc_hsmm.inference.moves.normal_update import Cells
from pymc_hsmm.inference.tuning.subsample_rate import automatic_rate
from pymc_hsmm.limits import MAX_SIMULATED, MAX_STATES, require_at_most, require_run_within_limits
from pymc_hsmm.screening.autocorrelation import variance_inflation, within_stay_correlation
from pymc_hsmm.studies.many import Runner, run_many, seeds_for
from pymc_hsmm.studies.simulated_lake import ar_noise

_BURN_IN = 10


def _simulate(rng: Any, n_states: int, n_steps: int, psi: float, stay: float) -> tuple[Any, Any]:
    lengths = 1 + rng.poisson(stay - 1, max(round(n_steps / stay), 1))
    states = rng.integers(1, n_states, len(lengths)).cumsum() + rng.integers(n_states)
    noise = np.concatenate([ar_noise(rng, d, psi) for d in lengths])
    return np.repeat(states % n_states, lengths).astype("int16"), noise


def _scenario(
    n_states: int,
    n_steps: int,
    psi: float,
    rates: Sequence[float | str],
    settings: dict[str, Any],
    seed: int,
) -> np.ndarray:
    """Return the share of intervals that cover, and the mean rate used, for each rate."""
    rng, prob = np.random.default_rng(seed), settings["prob"]
    truth = 3.0 * (np.arange(n_states) - (n_states - 1) / 2)
    priors = [np.full(n_states, value) for value in (0.0, 100.0, 3.0, 3.0)]
    result = np.zeros((len(rates), 2))
    for _ in range(settings["replicates"]):
        path, noise = _simulate(rng, n_states, n_steps, psi, settings["stay"])
        y, at = truth[path] + noise, np.repeat(np.arange(n_states)[:, None], len(path), axis=1)
        cells, data = Cells(np.arange(len(y)), at, at), (y, np.ones(len(y)))
        for row, asked in zip(result, rates, strict=True):
            if asked == "auto":
                found = within_stay_correlation(y[:, None], path, np.array([len(y)]))
                rate = automatic_rate(found, path, cells)
            else:
                rate = float(asked)
            current, means = (np.zeros(n_states + 1), np.ones(n_states + 1)), []
            for _ in range(_BURN_IN + settings["draws"]):
                current = cells.update(rng, path, data, current, priors, rate)
                means.append(current[0][:-1])
            tails = [(1 - prob) / 2, (1 + prob) / 2]
            # This rule for quantiles gives the nominal coverage with few draws too.
            lower, upper = np.quantile(means[_BURN_IN:], tails, axis=0, method="weibull")
            row += ((lower < truth) & (truth < upper)).mean(), rate
    return result / settings["replicates"]


def coverage_study(
    n_states: Sequence[int] = (2, 3, 4),
    n_steps: Sequence[int] = (2500, 5000),
    psi: Sequence[float] = (0.0, 0.25, 0.5, 0.75),
    rates: Sequence[float | Literal["auto"]] = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1),
    *,
    replicates: int = 100,
    stay: float = 20.0,
    draws: int = 300,
    prob: float = 0.9,
    executor: Runner | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Run the study of the paper's section 3.5 through `EmissionStep`'s own update.

    The paper does not state its simulation's parameters. Here the means are 3 apart, the
    variances are 1, jumps are uniform, and a stay lasts 1 + Poisson(`stay` - 1) steps, with
    AR(1) noise of correlation `psi` that starts afresh. The states are held at the truth, and
    the priors are the paper's.

    Parameters
    ----------
    n_states : sequence of int
        The numbers of states to simulate.
    n_steps : sequence of int
        The lengths of the series.
    psi : sequence of float
        The lag-one correlations of the noise.
    rates : sequence of float or "auto"
        The subsampling rates.
    replicates : int
        How many series are simulated for each combination.
    stay : float
        The mean length of a stay, in steps.
    draws : int
        How many draws make each interval.
    prob : float
        The mass of the central intervals.
    executor : concurrent.futures.Executor or dask Client, optional
        Runs the fits side by side. By default they run in turn.
    progressbar : bool
        Show progress.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        One row per combination: `n_states`, `n_steps`, `psi`, `rate`, the `mean_rate` used, the
        `coverage` of the means' intervals in percent, and what the `formula` predicts for it.
    """
    rates = list(rates)
    if any(rate != "auto" and not 0 < rate <= 1 for rate in rates):
        raise ValueError('Each rate must be in (0, 1] or "auto".')
    if min(n_states) < 2 or np.abs(psi).max() >= 1 or min(replicates, draws, stay) < 1:
        raise ValueError("The study needs two states or more, |psi| < 1, and positive sizes.")
    require_at_most(max(n_states), MAX_STATES, "states")
    require_at_most(max(n_steps), MAX_SIMULATED, "simulated steps")
    require_run_within_limits({"draws": draws})
    settings = {"replicates": replicates, "stay": stay, "draws": draws, "prob": prob}
    keys = list(itertools.product(n_states, n_steps, psi))
    seeds = seeds_for(random_seed, len(keys))
    jobs = {key: (*key, rates, settings, seed) for key, seed in zip(keys, seeds, strict=True)}
    results, failed = run_many(_scenario, jobs, executor, progressbar, "Scenarios")
    rows = []
    for key, result in results.items():
        for rate, (covered, used) in zip(rates, result, strict=True):
            width = np.sqrt((2 - used) / used / variance_inflation(key[2], stay))
            predicted = 2 * stats.norm.cdf(stats.norm.ppf((1 + prob) / 2) * width) - 1
            rows.append((*key, rate, used, 100 * covered, 100 * predicted))
    columns = ["n_states", "n_steps", "psi", "rate", "mean_rate", "coverage", "formula"]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs["failed"] = failed
    return table
