"""Whole fits of simulated data, against the truth and against maximum likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import pymc_hsmm as hsmm
from laws import CASES, Case
from pymc_hsmm._compat import group

pytestmark = pytest.mark.slow

PATH = np.repeat(np.arange(40) % 2, np.random.default_rng(0).poisson(14, 40) + 1)
RUN = {"draws": 300, "tune": 200, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}
RUN |= {"check": False, "subsample": 1}


def column(family):
    return "share" if family == "beta" else family  # `beta` is the coefficients' name


def fit(data, emission="normal", **options):
    if isinstance(emission, dict):
        data = data.rename(columns=column)
        emission = {column(name): family for name, family in emission.items()}
    options["emission"] = emission
    return hsmm.sample(hsmm.build_model(data, n_states=2, **options), **RUN)


def assert_near(summary, name, values, sds):
    table = summary.loc["emissions"]
    for variable, value in values.items():
        rows = table[table.index.str.startswith(f"{column(name)}_{variable}[")]
        assert len(rows)
        error = rows["mean"] - np.ravel(value)
        error = (
            (error + np.pi) % (2 * np.pi) - np.pi
            if name == "vonmises" and variable == "mu"
            else error
        )
        assert (abs(error) < sds * rows["sd"]).all(), rows


def most_likely(case, y):
    """Maximise each state's likelihood from the truth, in steps that are relative to it."""
    found = {name: np.array(x, float) for name, x in case.truth.items()}
    for j in (0, 1):

        def cost(z, j=j):
            moved = {
                name: x * np.exp(step / 10)
                for (name, x), step in zip(found.items(), z, strict=True)
            }
            return -case.logp(y[j == PATH], j, **moved).sum()

        options = {"xatol": 1e-7, "fatol": 1e-7}
        best = optimize.minimize(
            cost, np.full(len(found), 1e-3), method="Nelder-Mead", options=options
        )
        for x, step in zip(found.values(), best.x, strict=True):
            x[j] *= np.exp(step / 10)
    return found


@pytest.mark.parametrize("third", range(3))
def test_every_family_is_recovered(third):
    rng, n = np.random.default_rng(0), len(PATH)
    data = pd.DataFrame({name: case.draw(PATH, rng) for name, case in CASES.items()})
    data["student"] = 3 * PATH + rng.standard_t(4, n)
    chances, corr = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]), np.array([0.8, -0.5])
    data["categorical"] = [rng.choice(list("abc"), p=chances[j]) for j in PATH]
    data["u"] = rng.normal(size=n)
    data["v"] = corr[PATH] * data["u"] + np.sqrt(1 - corr[PATH] ** 2) * rng.normal(size=n)
    data["x"] = rng.normal(size=n)
    data["cut"] = np.maximum(PATH + (PATH - 0.5) * data["x"] + rng.normal(size=n), 0)
    data = data.mask((rng.random(data.shape) < 0.02) & (data.columns != "x"))
    emission = {name: name for name in [*CASES, "student", "categorical"]}
    emission |= {("u", "v"): "mvnormal", "cut": "normal"}
    # A third of the columns at a time, beside one that makes the path certain.
    emission = dict(list(emission.items())[third::3])
    data["key"] = rng.normal(10 * PATH)
    more = {"mean": {"cut": "x"}, "censored": {"cut": 0}} if "cut" in emission else {}
    idata = fit(data, emission={"key": "normal"} | emission, **more)
    assert (hsmm.viterbi(idata) == PATH).mean() > 0.99
    truths = {name: case.truth for name, case in CASES.items()}
    truths |= {"student": {"mu": [0, 3], "sigma2": 1}, "categorical": {"p": chances}}
    truths |= {
        "u_v": {"partial_corr": corr},
        "cut": {"mu": [0, 1], "slope": [-0.5, 0.5], "sigma2": 1},
    }
    fitted = hsmm.summary(idata, max_draws=2)
    for name in emission:
        name = "_".join(name) if isinstance(name, tuple) else name
        assert_near(fitted, name, truths[name], 4)
    for name, z in hsmm.pseudo_residuals(idata, max_draws=3, random_seed=0).items():
        for column in z.values.reshape(n, -1).T:
            assert stats.kstest(column[~np.isnan(column)], "norm").pvalue > 1e-3, name
    assert len(hsmm.plot_emissions(idata, max_draws=1)) == 1 + len(emission) + (
        ("u", "v") in emission
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_data_overrule_the_priors_for_spreads_a_thousandfold_apart(unit):
    rng, sd = np.random.default_rng(1), np.array([1e-3, 1.0])
    level = np.array([0.01, 3.0])
    values = {
        "normal": {"mu": level * unit, "sigma2": (sd * unit) ** 2},
        "gamma": {"mu": level * unit, "sigma2": (sd * unit) ** 2},
        "lognormal": {"mu": level * unit, "sigma2": (sd / level) ** 2},
        "weibull": {"mu": level * unit, "shape": [12, 3]},
        "beta": {"mu": [0.002, 0.5], "kappa": [5e4, 5]},
        "poisson": {"mu": [1, 1e6]},
        "negbinomial": {"mu": [2, 3e3], "size": [3, 8]},
        "vonmises": {"mu": [0.5, 2], "kappa": [1e6, 1]},
    }
    names = list(values) if unit < 1 else list(values)[:4]  # the others have no unit
    cases = {name: Case(CASES[name].law, values[name]) for name in names}
    data = pd.DataFrame({name: case.draw(PATH, rng) for name, case in cases.items()})
    data["student"] = unit * (level[PATH] + sd[PATH] * rng.standard_t(4, len(PATH)))
    idata = fit(data, emission={name: name for name in data})
    assert (hsmm.viterbi(idata) == PATH).all()
    fitted = hsmm.summary(idata, max_draws=2)
    for name, case in cases.items():
        assert_near(fitted, name, most_likely(case, data[name].to_numpy()), 0.75)
    nu = float(group(idata)["student_nu"].mean())
    _, centre, scale = np.transpose(
        [stats.t.fit(data["student"][j == PATH] / unit, f0=nu) for j in (0, 1)]
    )
    assert_near(fitted, "student", {"mu": centre * unit, "sigma2": (scale * unit) ** 2}, 0.75)
    assert hsmm.check(idata, max_draws=5).loc["priors", "passed"]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_autoregression_at_any_scale(unit):
    noise = signal.lfilter([0.8], [1, -0.6], np.random.default_rng(2).normal(size=len(PATH)))
    y = 50 + 6 * PATH + noise

    def cost(x):
        mu, sigma2, rho = x.reshape(3, 2)[:, PATH[1:]]
        sd = np.sqrt(sigma2 * (1 - rho**2))
        return -stats.norm.logpdf(y[1:], mu + rho * (y[:-1] - mu), sd).sum()

    bounds = [(None, None)] * 2 + [(0.01, 99)] * 2 + [(-0.99, 0.99)] * 2
    mu, sigma2, rho = optimize.minimize(cost, [50, 56, 1, 1, 0.5, 0.5], bounds=bounds).x.reshape(
        3, 2
    )
    idata = fit(pd.DataFrame({"y": y * unit}), emission={"y": "ar1"})
    fitted = hsmm.summary(idata, max_draws=2)
    assert_near(fitted, "y", {"mu": mu * unit, "sigma2": sigma2 * unit**2, "rho": rho}, 1)


def test_states_that_differ_in_spread_alone():
    y = np.random.default_rng(3).normal(0, np.array([1e-3, 1])[PATH])
    idata = fit(pd.DataFrame({"y": y}), y="y")
    assert "subsample" in idata.sample_stats  # the conjugate step took them
    sd = np.sort(idata.posterior["sigma2"].mean(("chain", "draw"))) ** 0.5
    np.testing.assert_allclose(sd, [y[PATH == 0].std(), y[PATH == 1].std()], rtol=0.03)


@pytest.mark.parametrize("emission", ["normal", "ar1", "weibull"])
def test_a_stuck_sensor_is_reported_and_no_variance_collapses(emission):
    y = np.random.default_rng(4).normal(10 + 4 * PATH)
    y[200:300] = y[200]
    with pytest.warns(hsmm.FitWarning, match="stuck at one value for 100 steps from row 200"):
        model = hsmm.build_model(pd.DataFrame({"y": y}), "y", emission=emission)
    idata = hsmm.sample(model, **RUN | {"draws": 100, "tune": 200})
    stuck = int(hsmm.viterbi(idata)[250])
    if emission == "weibull":
        assert y[200] / idata.posterior["shape"][..., stuck].max() > 0.02
    elif emission == "normal":
        assert idata.posterior["sigma2"][..., stuck].min() > 0.02**2
        assert "floor" in hsmm.check(idata, max_draws=5).loc["priors", "verdict"]
    assert np.isfinite(idata.sample_stats["marginal_loglik"]).all()
    assert idata.sample_stats["marginal_loglik"].max() < -1.4 * (len(y) - 100) + 100 * 3


def test_coarse_rounding_leaves_the_states_their_spread():
    y = np.random.default_rng(5).normal(3 * PATH, 0.45).round()
    idata = fit(pd.DataFrame({"y": y}), y="y")
    assert (hsmm.viterbi(idata) == PATH).mean() > 0.99
    sd = idata.posterior["sigma2"].mean(("chain", "draw")) ** 0.5
    np.testing.assert_allclose(sd, [y[PATH == 0].std(), y[PATH == 1].std()], rtol=0.05)


def test_a_prior_that_overrules_the_data_is_named():
    y = np.random.default_rng(6).normal(np.array([10, 1000])[PATH], np.array([1, 300])[PATH])
    idata = fit(pd.DataFrame({"y": y}), y="y", priors={"sigma2": "InverseGamma(1, 30000)"})
    verdict = hsmm.check(idata, max_draws=5).loc["priors"]
    assert not verdict["passed"]
    assert "sigma2[0] overrules" in verdict["verdict"]


@pytest.mark.compiled
def test_the_elk(data_folder):
    """moveHMM's estimates are in its guide; its model has geometric stays that follow `water`."""
    elk = pd.read_csv(data_folder / "elk.csv")
    model = hsmm.build_model(
        elk, emission={"step": "gamma", "angle": "vonmises"}, sequence="elk", n_states=2
    )
    idata = hsmm.sample(model, **RUN | {"draws": 400, "tune": 400, "chains": 2})
    published = {
        "step": {"mu": [0.355, 3.364], "sigma2": [0.378**2, 4.329**2]},
        "angle": {"kappa": [0.600, 0.228]},
    }
    fitted = hsmm.summary(idata, max_draws=2)
    for name, values in published.items():
        assert_near(fitted, name, values, 2)
    turn = fitted.loc[("emissions", "angle_mu[0]")]
    assert np.cos(turn["mean"] + 2.996) > np.cos(0.2)
    assert turn["sd"] < 0.25
    assert turn["r_hat"] < 1.05
