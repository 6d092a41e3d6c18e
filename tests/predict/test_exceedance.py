"""The chance of passing a threshold, and ensembles of future covariates."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hsmm as hsmm
import tiny
from fixed import CHAIN, NOTHING, no_parameters, reference
from oracles import assert_frequencies
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.recent import draw_futures

pytestmark = pytest.mark.filterwarnings("ignore:Forecasts of")

Y = np.array([1.0, 4, 3, 6])
MU = np.array([2.0, 5.0])


def by_enumeration(oracle, within):
    """`within` is the (step, state) chance of not passing at each of the last steps."""
    paths, joint = oracle.enumerate()
    steps = np.arange(len(within))
    return 1 - softmax(joint) @ within[steps, paths[:, -len(within) :]].cumprod(axis=1)


def ending_early(case, seen=3):
    """Return a tiny model of the first steps, the later covariates, and the reference over all."""
    y = np.where(np.arange(tiny.N) < seen, tiny.Y, np.nan)
    whole, oracle = tiny.build(**case, y=y)
    declare = tiny.FAMILIES[case["family"]][0]
    with pm.Model() as model:
        beta, alpha = pm.Normal("beta", shape=(3, 2)), pm.Gamma("alpha", 2, 1, shape=3)
        stay = declare(pm.math.exp(pm.Data("X", tiny.X[:seen]) @ beta.T), alpha)
        shift = pm.Data("W", tiny.W[:seen])[:, None] * 3 * beta[:, 1]
        options = {"left_censored": case.get("left_censored", False), "shape": seen}
        options |= {"hazard_shift": shift} if case.get("hazard") else {}
        states = hsmm.SemiMarkovChain("states", tiny.P, stay, tiny.INIT, **options)
        pm.Normal("y", pm.Normal("mu", shape=3)[states], 0.8, observed=y[:seen])
    return model, {"X": tiny.X[seen:], "W": tiny.W[seen:]}, oracle, whole


CASES = [
    {"family": family, "hazard": hazard, "left_censored": k % 2 == 1}
    for hazard in (True, False)
    for k, family in enumerate(tiny.FAMILIES)
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_chance_equals_enumeration(case):
    model, future, oracle, whole = ending_early(case)
    idata, law = tiny.point_mass(model), stats.norm(tiny.MU, 0.8)
    for below, within in [(False, law.cdf(0.9)), (True, law.sf(0.9))]:
        found = hsmm.exceedance(idata, 0.9, [1, 2, 3], model, future=future, below=below)
        expected = by_enumeration(oracle, np.tile(within, (3, 1)))
        np.testing.assert_allclose(found["mean"], expected, atol=1e-9)

    fit = Fit(tiny.point_mass(whole), whole)
    drawn = draw_futures(fit.tables(next(fit.draws())), 3, 20_000, np.random.default_rng(0))
    paths, joint = oracle.enumerate()
    assert_frequencies(drawn, paths[:81, 2:], logsumexp(joint.reshape(9, 81), axis=0))


def fixed(y, **options):
    priors = CHAIN | {"mu": MU} | options.pop("priors", {})
    return hsmm.build_model(pd.DataFrame({"y": y}), "y", n_states=2, priors=priors, **options)


GAMMA = stats.gamma(MU**2 / 2, scale=2 / MU)
FAMILIES = [
    ({"emission": "poisson"}, stats.poisson(MU), 4, 4, 3),
    ({"emission": "poisson"}, stats.poisson(MU), 3.5, 3, 3),
    ({"emission": "poisson"}, stats.poisson(MU), 0, 0, -1),
    ({"emission": "gamma", "priors": {"sigma2": 2}}, GAMMA, 4, 4, 4),
    ({"emission": "gamma", "priors": {"sigma2": 2}}, GAMMA, -1, -1, -1),
    ({"censored": {"y": (0, 7)}, "priors": {"sigma2": 4}}, stats.norm(MU, 2), 7, np.inf, 7),
    ({"censored": {"y": (0, 7)}, "priors": {"sigma2": 4}}, stats.norm(MU, 2), 0, 0, -np.inf),
]


@pytest.mark.parametrize(("options", "law", "limit", "up_to", "under"), FAMILIES)
@pytest.mark.mostly_slow
def test_a_reading_that_equals_the_threshold_does_not_pass(options, law, limit, up_to, under):
    model = fixed(Y, **dict(options))
    table = law.logpmf(Y[:, None]) if hasattr(law.dist, "pmf") else law.logpdf(Y[:, None])
    oracle = reference(np.vstack([table, np.zeros((2, 2))]))
    for below, within in [(False, law.cdf(up_to)), (True, law.sf(under))]:
        found = hsmm.exceedance(NOTHING, limit, [1, 2], model, below=below)["mean"]
        np.testing.assert_allclose(
            found, by_enumeration(oracle, np.tile(within, (2, 1))), atol=1e-9
        )


def test_a_distribution_without_a_cdf_is_simulated():
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedNegativeBinomial.dist(np.exp([0.5, 1]), CHAIN["alpha"])
        states = hsmm.SemiMarkovChain("states", CHAIN["P"], stay, CHAIN["init"], shape=4)
        pm.SkewNormal("y", alpha=2, mu=2 + 3.0 * states, sigma=2, observed=Y)
    law = stats.skewnorm(2, MU, 2)
    oracle = reference(np.vstack([law.logpdf(Y[:, None]), np.zeros((2, 2))]))
    found = hsmm.exceedance(no_parameters(20), 6, [1, 2], model)["mean"]
    np.testing.assert_allclose(
        found, by_enumeration(oracle, np.tile(law.cdf(6), (2, 1))), atol=0.015
    )


def test_one_autoregression_has_the_chance_of_a_multivariate_normal():
    priors = {"mu": 1.0, "sigma2": 4.0, "rho": 0.8}
    data = pd.DataFrame({"y": [0.5, 3.5, np.nan]})
    model = hsmm.build_model(data, "y", n_states=1, emission="ar1", priors=priors)
    ahead = np.arange(2, 6)
    covariance = 4 * (0.8 ** np.abs(ahead - ahead[:, None]) - 0.8 ** (ahead + ahead[:, None]))
    law = stats.multivariate_normal(1 + 2.5 * 0.8**ahead, covariance)
    found = hsmm.exceedance(no_parameters(40), 4, 4, model)["mean"].item()
    assert found == pytest.approx(1 - law.cdf(np.full(4, 4.0)), abs=0.008)


NOISES = ["student_ar2", "restarting_ar1", "drifting_ar1", "ar3", "student"]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("gap", [0, 3])
@pytest.mark.parametrize("emission", NOISES)
def test_the_chance_is_that_of_the_forecasts_own_draws(emission, gap):
    """The second column goes on through the first one's gap, and tells of the state."""
    rng, n = np.random.default_rng(0), 70
    data = pd.DataFrame({"y": np.exp(rng.normal(1, 0.5, n)), "x": rng.normal(size=n)})
    data["other"] = np.arange(n) // 4 % 2 * 3.0
    data.loc[n - gap :, "y"] = np.nan
    priors = CHAIN | {"y_mu": [0.2, 1.0], "y_sigma2": [0.2, 0.5]}
    priors |= {"other_mu": [0, 3], "other_sigma2": 1}
    rho = {"student_ar2": [0.7, 0.4], "ar3": [0.6, -0.3, 0.4]}.get(emission, [0.8, 0.6])
    priors |= ({"y_rho": rho} if "ar" in emission else {}) | (
        {"y_nu": 5} if "stu" in emission else {}
    )
    mean = None if "drift" in emission else {"y": "x"}
    priors |= {"y_slope": [[0.3], [-0.4]]} if mean else {}
    families = {"y": emission, "other": "normal"}
    model = hsmm.build_model(
        data, n_states=2, emission=families, priors=priors, mean=mean, transform={"y": "log"}
    )
    future = pd.DataFrame({"x": [2.0, -1, 0.5, 1]})
    draws = hsmm.forecast(no_parameters(3000), 4, model, future=future, random_seed=0)["y"].values[
        0
    ]
    limit = float(np.quantile(draws, 0.8))
    found = hsmm.exceedance(
        no_parameters(200 if gap else 20), limit, [1, 2, 3, 4], model, future=future, column="y"
    )
    expected = np.logical_or.accumulate(draws > limit, axis=1).mean(axis=0)
    np.testing.assert_allclose(found["mean"], expected, atol=0.035)


def test_a_long_past_changes_nothing():
    y = np.tile(Y, 400)
    short, long = (fixed(x, priors={"sigma2": 1}) for x in (y[-400:], y))
    found = [hsmm.exceedance(NOTHING, 6, [1, 9], x) for x in (short, long)]
    pd.testing.assert_frame_equal(*found, atol=1e-9)


@pytest.mark.slow
def test_a_long_past_changes_nothing_under_durations_without_a_formula():
    found = []
    for y in (np.tile(Y, 30), np.tile(Y, 100)):
        with pm.Model() as model:
            stay = 1 + pm.Binomial.dist(6, np.array([0.2, 0.4]))
            states = hsmm.SemiMarkovChain(
                "states", CHAIN["P"], stay, shape=y.size, left_censored=True
            )
            pm.Normal("y", 2 + 3.0 * states, observed=y)
        found.append(hsmm.exceedance(NOTHING, 6, [1, 9], model))
    pd.testing.assert_frame_equal(*found, atol=1e-7)


@pytest.mark.slow
def test_an_ensemble_gives_the_mixture_of_its_members():
    model, future, oracle, _ = ending_early({"family": "negbinomial", "hazard": True})
    members = [future, future | {"W": -3 * np.ones(3)}]
    other = replace(oracle, shift=np.r_[tiny.W[:3], [-3] * 3][:, None] * tiny.HAZARD, _laws={})
    idata, within = tiny.point_mass(model), np.tile(stats.norm.cdf(0.9, tiny.MU, 0.8), (3, 1))
    expected = np.mean([by_enumeration(x, within) for x in (oracle, other)], axis=0)
    found = hsmm.exceedance(idata, 0.9, [1, 2, 3], model, future=members)["mean"]
    np.testing.assert_allclose(found, expected, atol=1e-9)
    draws = hsmm.forecast(tiny.point_mass(model, 1500), 3, model, future=members, random_seed=0)
    assert draws["member"].sum() == 750
    assert (draws["y"] > 0.9).any("time").mean() == pytest.approx(expected[-1], abs=0.04)
    for ask, tolerance in [
        (lambda **x: hsmm.reach_probability(idata, 0, 3, model, **x)["mean"], 1e-12),
        (lambda **x: hsmm.next_state(idata, model, **x)["mean"], 1e-12),
        (lambda **x: hsmm.time_left(idata, model, random_seed=0, **x)["mean"].iloc[0], 0.05),
    ]:
        each = [ask(data=member) for member in members]
        np.testing.assert_allclose(ask(future=members), np.mean(each, axis=0), rtol=tolerance)


def test_questions_without_a_meaning_are_refused():
    data = pd.DataFrame({"a": np.arange(1.0, 13) ** 1.5 % 7 + 1, "b": 1.0, "c": list("xy") * 6})
    data["b"] += data["a"] % 2

    def ask(*arguments, build, **options):
        priors = {"p": [0.5, 0.5]} if "emission" in build else {"mu": 0, "sigma2": 1}
        model = hsmm.build_model(data, n_states=1, priors=priors, **build)
        return hsmm.exceedance(NOTHING, *arguments, model, **options)

    with pytest.raises(ValueError, match="`transform`"):
        ask(3, 2, build={"y": "a", "standardize": True})
    with pytest.raises(ValueError, match="`column`"):
        ask(3, 2, build={"y": ["a", "b"]})
    with pytest.raises(ValueError, match="labels or angles"):
        ask(3, 2, build={"y": "c", "emission": "categorical"})
    with pytest.raises(ValueError, match="finite number"):
        ask(np.nan, 2, build={"y": "a"})
    with pytest.raises(ValueError, match="positive whole number"):
        ask(3, [], build={"y": "a"})
    with pytest.raises(ValueError, match="one member or more"):
        ask(3, 2, build={"y": "a"}, future=[])


def test_forecasts_say_when_the_noise_has_a_memory_that_the_model_lacks():
    rng, y = np.random.default_rng(0), np.zeros(400)
    for t in range(1, 400):
        y[t] = 0.8 * y[t - 1] + 0.6 * rng.normal()
    data, priors = pd.DataFrame({"y": y}), {"mu": 0, "sigma2": 1}
    plain = hsmm.build_model(data, "y", n_states=1, priors=priors)
    for ask in (
        lambda: hsmm.forecast(NOTHING, 3, plain),
        lambda: hsmm.exceedance(NOTHING, 1, 3, plain),
    ):
        with pytest.warns(hsmm.FitWarning, match='too narrow.*emission="auto"'):
            ask()
    right = hsmm.build_model(data, "y", n_states=1, emission="ar1", priors=priors | {"rho": 0.8})
    with warnings.catch_warnings():
        warnings.simplefilter("error", hsmm.FitWarning)
        hsmm.forecast(NOTHING, 3, right)
