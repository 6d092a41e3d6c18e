"""Are there regimes, do covariates predict, and can each remedy be followed?"""

import re

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM

import pymc_hsmm as hsmm
from fixed import CHAIN, no_parameters
from lakes import lake
from no_regimes import KINDS, ar
from pymc_hsmm.diagnostics import held_out
from pymc_hsmm.diagnostics.held_out import covariates
from pymc_hsmm.diagnostics.regime_check import _weighed, regimes
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.screening.column_series import Series
from pymc_hsmm.screening.switching import Switching, fit
from pymc_hsmm.spec.options import NoiseOptions

FIXED = CHAIN | {"mu": [0, 1], "sigma2": 1.0}


def hourly(**columns):
    data = pd.DataFrame(columns)
    return data.set_axis(pd.date_range("2020-05-01", periods=len(data), freq="h"))


def fixed_fit(data, priors=FIXED, **options):
    model = hsmm.build_model(data, list(data), n_states=2, priors=priors, **options)
    return Fit(no_parameters(1), model)


def test_the_rough_fit_is_a_hidden_markov_model():
    series = Series.of(lake().data["y"].to_numpy(), [600])
    found = fit(Switching.of(series, NoiseOptions()), 3)
    theirs = GaussianHMM(3, init_params="", n_iter=50)
    theirs.startprob_, theirs.transmat_ = found.estimate.moves.mean(axis=0), found.estimate.moves
    theirs.means_, theirs.covars_ = found.estimate.weights, found.estimate.variance[:, None]
    z = series.z[1:, None]  # the first step only opens the series
    assert found.loglik == pytest.approx(theirs.score(z))
    theirs.params = "tmc"
    assert theirs.fit(z).score(z) < found.loglik + 0.3


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", sorted(KINDS, key=lambda kind: kind != "ar1"))
def test_a_series_without_regimes_fails(kind):
    verdict = regimes(fixed_fit(hourly(y=KINDS[kind](np.random.default_rng(0), 1500))))
    assert verdict.passed is False and "does not show regimes" in verdict.text


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_levels_and_spreads_are_told_apart(scale):
    rng = np.random.default_rng(0)
    path = np.repeat(np.arange(40) % 2, rng.integers(15, 60, 40))
    noise = ar(rng, path.size, 0.6)
    for y, words in [(4 * path + noise, "in level"), ((1 + 3 * path) * noise, "in spread only")]:
        verdict = regimes(fixed_fit(hourly(y=scale * y)))
        assert verdict.passed and words in verdict.text


def test_regimes_are_found_in_a_later_column():
    y = lake().data["y"].to_numpy()
    verdict = regimes(
        fixed_fit(
            hourly(a=ar(np.random.default_rng(0), 600, 0.9), b=y), CHAIN | {"mu": 0, "sigma2": 1}
        )
    )
    assert verdict.passed and "'a'" not in verdict.text


def test_what_is_not_judged_says_so():
    data = hourly(y=np.repeat([0, 1, 0, 1], 30))
    found = hsmm.check(fixed_fit(data, CHAIN | {"p": [0.1, 0.9]}, emission="bernoulli"))
    assert found.attrs["not_judged"] == ["regimes", "covariates", "sequences"]
    assert found.loc["regimes", "passed"] and "did not judge" in found.loc["regimes", "verdict"]


def test_a_stay_that_never_ends_leaves_the_spread_unjudged():
    data = hourly(y=np.random.default_rng(0).normal(size=60))
    found = hsmm.check(fixed_fit(data, CHAIN | {"mu": [0, 99], "sigma2": [1, 1]}))
    assert "stay_spread" in found.attrs["not_judged"]


def at_truth(role, shift):
    """The slopes are 0 here, and the check finds its own."""
    weather = pd.DataFrame({"x": ar(np.random.default_rng(0), 1500, 0.8)})
    truth = {"beta": [[2.0, 0.6]] * 3, "mu": [-3, 0, 3], "alpha": 8.0}
    data, truth = hsmm.simulate_lake(covariates=weather, random_seed=0, **truth)
    priors = {name: truth[name] for name in ("init", "P", "mu", "sigma2", "alpha")}
    priors |= {"beta": [2.0, 0.0]} if role == "duration" else {"beta": 2.0, "beta_hazard": 0.0}
    data["x"] = np.roll(data["x"], shift)
    return Fit(no_parameters(1), hsmm.build_model(data, "y", priors=priors, **{role: "x"}))


@pytest.mark.slow
def test_a_true_covariate_passes_and_its_placebo_is_no_finding():
    true, placebo = at_truth("duration", 0), at_truth("duration", 700)
    gain, error = map(float, re.search(r"by (\S+) ± (\S+)\.", covariates(true).text).groups())
    assert covariates(true).passed and gain > 4 * error > 0
    assert covariates(placebo).passed is False
    for own, words in [(true, "(The covariates improve"), (placebo, "(No finding.")]:
        assert all(words in note for note in hsmm.summary(own).loc["effects", "note"])


def long_stays(memory):
    """Simulate some 50 stays of about 300 steps, which follow a covariate with this memory."""
    weather = pd.DataFrame({"x": ar(np.random.default_rng(0), 16_000, memory)})
    truth = {"beta": [[5.7, 0.4]] * 3, "mu": [-3, 0, 3], "alpha": 30.0}
    data, truth = hsmm.simulate_lake(covariates=weather, random_seed=0, **truth)
    priors = {name: truth[name] for name in ("init", "P", "mu", "sigma2", "alpha", "beta")}
    return Fit(no_parameters(1), hsmm.build_model(data, "y", "x", priors=priors))


@pytest.mark.slow
@pytest.mark.parametrize(("memory", "binned"), [(0.998, True), (0.0, False)])
def test_bins_keep_the_gain_of_long_stays(memory, binned, monkeypatch):
    law = DurationLaw(long_stays(memory))
    coarse = held_out.held_out_gain(law)
    monkeypatch.setattr(held_out, "widest", lambda _: 1)
    fine = held_out.held_out_gain(law)
    assert (coarse != fine) == binned
    assert coarse.total == pytest.approx(fine.total, abs=fine.error / 2)
    assert fine.total > 3 * fine.error


@pytest.mark.slow
def test_a_thinned_series_keeps_its_verdict(monkeypatch):
    monkeypatch.setattr("pymc_hsmm.diagnostics.regime_check.ENOUGH_STEPS", 3000)
    monkeypatch.setattr("pymc_hsmm.diagnostics.regime_check.widest", lambda _: 5)
    fit = long_stays(0.998)
    assert regimes(fit).passed
    _, thinned = _weighed(fit, 5)  # since `regimes` would fall back on the whole series
    assert thinned.suffices and thinned.n_steps == fit.n_steps // 5 - 1
    noise = hourly(y=ar(np.random.default_rng(0), 16_000, 0.999))
    noise.iloc[::5] = np.nan  # every bin's first step
    verdict = regimes(fixed_fit(noise, CHAIN | {"mu": [-1, 1], "sigma2": [1, 1]}))
    assert verdict.passed is False


@pytest.mark.slow
def test_thinning_loses_no_faint_regimes(monkeypatch):
    monkeypatch.setattr("pymc_hsmm.diagnostics.regime_check._stride", lambda _: 200)
    rng = np.random.default_rng(0)
    y = rng.normal(np.repeat([0, 0.8] * 20, rng.integers(50, 550, 40)))
    assert regimes(fixed_fit(hourly(y=y), CHAIN | {"mu": [0, 0.8], "sigma2": [1, 1]})).passed


@pytest.mark.slow
def test_a_rare_state_of_a_long_series_is_not_empty():
    y = 20.0 * (np.arange(20_000) % 4000 > 3995) + np.random.default_rng(0).normal(size=20_000)
    truth = {"mu": [0, 20], "sigma2": [1, 1], "beta": [[8.3], [1.4]], "alpha": [50.0, 50.0]}
    assert hsmm.check(fixed_fit(hourly(y=y), CHAIN | truth)).loc["distinct_states", "passed"]


@pytest.mark.slow
def test_a_covariate_that_ends_stays_passes_as_a_hazard():
    rng, state, path = np.random.default_rng(0), 0, []
    x = rng.normal(size=2000)
    for value in np.roll(x, 1):
        state ^= rng.random() < 1 / (1 + np.exp(2.8 - value))
        path.append(state)
    data = hourly(y=4 * np.array(path) + rng.normal(size=2000), x=x, placebo=np.roll(x, 900))
    priors = CHAIN | {"mu": [0, 4], "sigma2": 1.0, "beta_hazard": 0.0}
    for name in ("x", "placebo"):
        model = hsmm.build_model(data, "y", n_states=2, priors=priors, hazard=name)
        assert covariates(Fit(no_parameters(1), model)).passed == (name == "x")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("options", "priors", "advised"),
    [
        ({"emission": "gamma"}, {}, []),
        ({}, {}, ["auto"]),
        ({"censored": {"y": 1.0}}, {}, []),
        ({"emission": "ar1"}, {"rho": 0.0}, ["ar2"]),
        ({"emission": "student_ar3"}, {"rho": 0.0, "nu": 5}, ["student_ar4"]),
        ({"emission": "ar4"}, {"rho": 0.0}, []),
    ],
)
def test_the_remedy_for_autocorrelation_is_one_that_the_family_offers(options, priors, advised):
    data = hourly(y=10 + ar(np.random.default_rng(0), 200, 0.9))
    found = hsmm.check(fixed_fit(data, CHAIN | {"mu": 10, "sigma2": 1} | priors, **options))
    remedy = found.loc["autocorrelation", "remedy"]
    assert re.findall(r'emission="(\w+)"', remedy) == advised
    assert "coarser step" in remedy and "subsample" not in remedy


def test_headings_that_wander_have_no_regimes_and_two_courses_have():
    rng = np.random.default_rng(0)
    courses = np.repeat(np.arange(30) % 2, rng.integers(15, 60, 30)) * 2.0 + 2
    priors = CHAIN | {"mu": [0, 1], "kappa": 1}
    for y, expected in [
        (rng.normal(0, 0.3, 1000).cumsum(), False),
        (rng.vonmises(courses, 9), True),
    ]:
        data = hourly(y=np.angle(np.exp(1j * y)))
        assert regimes(fixed_fit(data, priors, emission="vonmises")).passed is expected


def test_a_pump_that_reads_zero_when_off_has_regimes():
    rng = np.random.default_rng(0)
    on = np.repeat(np.arange(30) % 2, rng.integers(15, 60, 30))
    assert regimes(fixed_fit(hourly(y=on * rng.gamma(5, 1, on.size)))).passed
    assert regimes(fixed_fit(hourly(y=(10 * on + rng.normal(0, 0.25, on.size)).round()))).passed


@pytest.mark.slow
def test_a_covariate_gets_no_credit_for_the_censored_first_stays():
    rng = np.random.default_rng(0)
    path = np.repeat(np.arange(400) % 2, 1 + rng.poisson(12, 400))[:3000]
    data = pd.DataFrame({"y": 4 * path + rng.normal(size=3000), "day": np.arange(3000) % 50})
    options = {"sequence": "tag", "left_censored": True, "hazard": "day"}
    priors = CHAIN | {"mu": [0, 4], "sigma2": 1.0, "beta_hazard": 0.0}
    data["tag"] = np.arange(3000) // 50
    model = hsmm.build_model(data, "y", n_states=2, priors=priors, **options)
    assert covariates(Fit(no_parameters(1), model)).passed is False


def test_verdicts_ignore_units_and_names():
    data, truth = lake(alpha=8.0)
    tables = []
    for unit, names in [(1.0, None), (2.0**-20, ["a", "b", "c"])]:
        priors = {name: truth[name] for name in ("init", "P", "beta", "alpha")}
        priors |= {"mu": unit * truth["mu"], "sigma2": unit**2 * truth["sigma2"]}
        model = hsmm.build_model(
            unit * data, "y", "air_temp + wind_speed", priors=priors, state_names=names
        )
        tables.append(hsmm.check(no_parameters(2), model))
    plain, other = (x["verdict"].str.replace(r"state \w ", "", regex=True) for x in tables)
    assert plain.tolist() == other.tolist()
    assert tables[0]["status"].tolist() == tables[1]["status"].tolist()
    assert tables[0].loc["regimes", "status"] == "passed"


def test_status_tells_a_pass_from_what_was_not_judged():
    data = hourly(y=np.repeat([0, 1, 0, 1], 30))
    found = hsmm.check(fixed_fit(data, CHAIN | {"p": [0.1, 0.9]}, emission="bernoulli"))
    assert found["status"][["regimes", "covariates"]].tolist() == ["not judged"] * 2
    assert found["status"][["distinct_states", "stay_spread"]].tolist() == ["passed", "failed"]
    assert (found["passed"] == (found["status"] != "failed")).all()
