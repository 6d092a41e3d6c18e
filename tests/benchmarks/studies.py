"""Print the statistical figures of docs/explanation/validation.md that no notebook holds.

python tests/benchmarks/studies.py [recovery starts tempering mendota occupancy comparison ...]
"""

import itertools
import logging
import sys
import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
from hmmlearn.hmm import GaussianHMM

import cases
import pymc_hsmm as hsmm
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import diagnostics, scalars

QUIET = {"cores": 1, "progressbar": False, "check": False, "random_seed": 0}


def largest_r_hat(idata):
    return np.nanmax(diagnostics(scalars(Fit.of(idata))[1])["r_hat"])


def lake_fit(ar, seed, **options):
    data, truth = hsmm.simulate_lake(ar=ar, random_seed=seed)
    model = hsmm.build_model(data, "y", cases.FORMULA, 3, "poisson", "paper", right_censored=True)
    idata = hsmm.sample(model, subsample=0.3, chains=2, **options, **QUIET)
    covered = {}
    for name in ("mu", "sigma2", "beta"):
        low, high = idata.posterior[name].quantile([0.025, 0.975], ("chain", "draw")).values
        covered[name] = f"{((low < truth[name]) & (truth[name] < high)).sum()}/{low.size}"
    figures = f"R-hat {largest_r_hat(idata):.3f}, round trips {Fit(idata).round_trips}"
    print(f"AR {ar}, seed {seed}, {options}: {figures}, covered {covered}", flush=True)
    return largest_r_hat(idata)


def recovery():
    for ar, seed in itertools.product((0.0, 0.75), range(1, 6)):
        lake_fit(ar, seed, duration_step="metropolis", tune=2000, draws=2000)


def starts():
    """Run the paper's four steps from their own warm start, and from the truth."""
    for seed in range(121, 125):
        lake, found = hsmm.simulate_lake(ar=0.75, random_seed=seed), []
        how = {"right_censored": True, "durations": "poisson", "priors": "paper"}
        for model in (hsmm.build_model(lake.data, "y", cases.FORMULA, **how), cases.at_truth(lake)):
            steps = cases.paper_steps(model)
            idata = hsmm.sample(model, step=steps, chains=2, tune=2000, draws=2000, **QUIET)
            stays = idata.sample_stats["n_segments"].mean("draw").values.round(1)
            found.append(f"R-hat {largest_r_hat(idata):.3f} with {stays} stays")
        print(f"Seed {seed}: {found[0]}; from the truth, {found[1]}", flush=True)


def tempering():
    """These lakes shaped nothing: the sampler was tried on the seeds 1 to 10."""
    for seed in range(101, 121):
        lake_fit(0.75, seed, temper=True, draws=1500)


def papers_mpsrf(idata):
    """Return Brooks and Gelman's figure for the paper's parameters, as the notebook does."""
    draws = [idata.posterior[name].values for name in ("mu", "sigma2", "beta")]
    draws.append(idata.posterior["P"].values[:, :, [0, 1, 2], [1, 2, 0]])
    m, n = draws[0].shape[:2]
    x = np.concatenate([own.reshape(m, n, -1) for own in draws], axis=2)
    within, between = np.mean([np.cov(chain.T) for chain in x], axis=0), np.cov(x.mean(axis=1).T)
    largest = np.linalg.eigvals(np.linalg.pinv(within) @ between).real.max()
    return np.sqrt((n - 1) / n + (m + 1) / m * largest)


def mendota():
    model, began = cases.mendota(durations="poisson", priors="paper"), time.process_time()
    size = {"chains": 2, "tune": 3000, "draws": 8000}
    idata = hsmm.sample(model, temper=True, subsample=0.3, **size, **QUIET)
    logliks = idata.sample_stats["marginal_loglik"].mean("draw").values.round()
    print(f"{time.process_time() - began:.0f} s, MPSRF {papers_mpsrf(idata):.3f}, {logliks}")
    print(hsmm.check(idata)["verdict"].iloc[0], flush=True)


def occupancy():
    """Train on one series, with and without its labels, and decode the other two."""
    office = hsmm.read_series(cases.real("occupancy.csv"), "date", sequence="series")
    sensors = ["Light", "CO2", "Temperature", "Humidity", "HumidityRatio"]
    trained = office["series"] == "datatraining"
    fitted, others = office[trained], office[~trained]

    def agreement(path):
        same = pd.Series(np.asarray(path) == others["Occupancy"].to_numpy())
        return same.groupby(others["series"].to_numpy()).mean().map("{:.1%}".format).to_dict()

    for columns, labelled in itertools.product([sensors[:1], sensors[:2], sensors], [True, False]):
        known = {"known_states": "Occupancy"} if labelled else {}
        model = hsmm.build_model(fitted, columns, n_states=2, sequence="series", **known)
        idata = hsmm.sample(model, tune=200, draws=200, chains=2, **QUIET)
        ours = hsmm.viterbi(idata, new_data=others.drop(columns="Occupancy"))[len(fitted) :]
        z, new = (
            ((x - fitted[columns].mean()) / fitted[columns].std()).to_numpy()
            for x in (fitted[columns], others[columns])
        )
        if labelled:  # hmmlearn takes no labels, so its parameters are counted from them
            hmm, states = GaussianHMM(2), fitted["Occupancy"].to_numpy(int)
            hmm.startprob_, hmm.n_features = np.full(2, 0.5), len(columns)
            hmm.transmat_ = pd.crosstab(states[:-1], states[1:], normalize="index").to_numpy()
            hmm.means_, hmm.covars_ = (
                [f(z[states == j], 0) for j in (0, 1)] for f in (np.mean, np.var)
            )
            hmm.means_ = np.array(hmm.means_)
        else:
            fits = [GaussianHMM(2, n_iter=100, random_state=i).fit(z) for i in range(5)]
            hmm = max(fits, key=lambda fit, z=z: fit.score(z))
        path = hmm.predict(new, others.groupby("series", sort=False).size().to_numpy())
        theirs = hmm.means_[:, 0].argsort().argsort()[path]
        print(
            columns,
            "labelled" * labelled,
            agreement(ours),
            "hmmlearn",
            agreement(theirs),
            flush=True,
        )


def comparison():
    truth = {"beta": [[2.5, 0.6, 0, 0, 0]] * 3, "alpha": 2.0}
    data = hsmm.simulate_lake(2000, random_seed=0, **truth).data
    candidates = {
        "negative binomial, true covariate": ("air_temp", "negbinomial"),
        "Poisson, true covariate": ("air_temp", "poisson"),
        "negative binomial, no covariate": ("1", "negbinomial"),
        "negative binomial, wrong covariate": ("wind_speed", "negbinomial"),
    }
    fits = {
        name: hsmm.sample(
            hsmm.build_model(data, "y", formula, 3, family),
            subsample=1,
            tune=300,
            draws=300,
            chains=2,
            **QUIET,
        )
        for name, (formula, family) in candidates.items()
    }
    for kind in ("one_step", "leave_one_out"):
        table = az.compare(
            {name: hsmm.compute_log_likelihood(fit, kind=kind) for name, fit in fits.items()}
        )
        print(kind, table[["elpd_diff", "dse"]].round(1), sep="\n", flush=True)


def elk():
    tracks = pd.read_csv(cases.real("elk.csv"))
    options = {"emission": {"step": "gamma", "angle": "vonmises"}, "sequence": "elk", "n_states": 2}
    idata = hsmm.sample(hsmm.build_model(tracks, **options), **QUIET)
    table = hsmm.summary(idata).drop(["stays"], level="table")
    print(table[["mean", "lower", "upper", "r_hat", "ess_bulk"]].round(4).to_string())
    print(*hsmm.check(idata)["verdict"], sep="\n", flush=True)


def moments():
    """Score held-out blocks with the same weather acting never, at entry, and during a stay."""
    lake = hsmm.read_series(
        cases.real("mendota_2016_hourly.csv"), y="phycocyanin", covariates=cases.COVARIATES
    )
    lake["y"] = hsmm.standardized_level(lake["phycocyanin"], n_train=2 * len(lake) // 3)
    series = {
        "Beijing": (cases.beijing(), 8760, 26, 2, "north_west + dryness + rain"),
        "Mendota": (lake, 2 * len(lake) // 3, 10, 3, cases.FORMULA),
    }
    for name, (data, split, n_blocks, n_states, formula) in series.items():
        lengths = list(map(len, np.array_split(np.arange(len(data) - split), n_blocks)))
        scores = {}
        for moment, options in [
            ("none", {}),
            ("at entry", {"duration": formula}),
            ("during", {"hazard": formula}),
        ]:
            model = hsmm.build_model(data[:split], "y", n_states=n_states, **options)
            idata = hsmm.sample(model, tune=100, draws=500, chains=2, **QUIET)
            scores[moment] = hsmm.score(idata, data[split:], lengths=lengths)
            gain = scores[moment] - scores["none"]
            r_hat = largest_r_hat(idata)
            figures = f"{gain.sum():+.1f} ± {gain.std() * n_blocks**0.5:.1f}, R-hat {r_hat:.3f}"
            print(f"{name}, {moment}: {scores[moment].sum():.1f}, gain {figures}", flush=True)
        print(hsmm.summary(idata).loc["effects", ["mean", "lower", "upper"]].to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for section in sys.argv[1:] or [
        "recovery",
        "starts",
        "tempering",
        "mendota",
        "occupancy",
        "comparison",
        "elk",
        "moments",
    ]:
        globals()[section]()
