"""With every parameter fixed, a ready-made model must score as the enumeration of its paths."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_hsmm as hsmm
from fixed import CHAIN, NOTHING, no_parameters, reference
from laws import CASES
from oracles import Reference, zero_truncated
from pymc_hsmm.families import FAMILIES
from pymc_hsmm.models.priors import LAWS, from_json, parsed, to_json
from pymc_hsmm.screening.spreads import spread_of
from pymc_hsmm.spec.options import EMISSIONS
from pymc_hsmm.symbolic.expressions import peek

PATH = np.array([0, 0, 1, 1, 1, 0, 1])
STATES = np.arange(2)


def assert_exact(data, table, priors, **options):
    model = hsmm.build_model(data, n_states=2, priors=CHAIN | priors, **options)
    truth = reference(table)
    np.testing.assert_allclose(
        hsmm.state_probabilities(NOTHING, model), truth.marginals(), atol=1e-6
    )
    assert hsmm.score(NOTHING, data, model).item() == pytest.approx(truth.loglik(), abs=1e-5)
    return model


def test_the_command_line_knows_every_family():
    assert (*FAMILIES, "auto") == EMISSIONS


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", sorted(CASES, key=lambda name: name != "gamma"))
def test_each_family_with_a_gap(name):
    case = CASES[name]
    y = case.draw(PATH, np.random.default_rng(0)).astype(float)
    y[3] = np.nan
    y[0] *= not any(case.zero)
    table = case.logp(y[:, None], STATES)
    model = assert_exact(pd.DataFrame({"y": y}), table, case.truth, y="y", emission=name)

    # The last residual lies within the jump of the one-step forecast's distribution function.
    ahead = reference(np.vstack([table[:-1], [0, 0]])).marginals()[-1]
    law, zero = case.of(STATES), np.array(case.zero)
    start = law.cdf(-np.pi) if name == "vonmises" else 0
    low, high = (
        ahead @ (zero * (x >= 0) + (1 - zero) * (law.cdf(x) - start)) for x in y[-1] - [1e-9, 0]
    )
    found = hsmm.pseudo_residuals(NOTHING, model, scale="uniform", random_seed=0)["y"][-1]
    assert low - 1e-6 <= found <= high + 1e-6


@pytest.mark.parametrize("kappa", [499.0, 501.0, 1e7])
def test_a_sharp_direction(kappa):
    y = np.random.default_rng(0).vonmises(3.14, kappa, 50)
    priors = {"mu": 3.14, "kappa": kappa}
    model = hsmm.build_model(
        pd.DataFrame({"y": y}), "y", "1", 1, priors=priors, emission="vonmises"
    )
    expected = stats.vonmises.logpdf(y, kappa, 3.14).sum()
    assert hsmm.score(NOTHING, pd.DataFrame({"y": y}), model).item() == pytest.approx(expected)


@pytest.mark.slow
def test_columns_of_their_own_families_with_covariates_and_limits():
    rng = np.random.default_rng(1)
    x = rng.normal(size=7)
    z = (x - x.mean()) / x.std(ddof=1)
    data = pd.DataFrame({"x": x, "no3 (mg/l)": [0.2, 0.5, 3, 9, 4, 0.7, 2.2]})
    data["act"] = ["rest", "walk", None, "run", "run", "rest", "walk"]
    data["n"] = [1, 0, 9, 12, 7, 2, 8]
    p = np.array([[0.7, 0.1, 0.2], [0.1, 0.5, 0.4]])  # rest, run, walk
    priors = {"no3 (mg_l)_mu": [0.5, 4], "no3 (mg_l)_sigma2": [0.3, 4], "act_p": p}
    priors |= {"n_mu": [2, 9], "n_slope": [[0.3], [-0.2]]}

    law, y = stats.norm([0.5, 4], np.sqrt([0.3, 4])), data[["no3 (mg/l)"]].to_numpy()
    table = np.select([y <= 0.5, y >= 8], [law.logcdf(0.5), law.logsf(8)], law.logpdf(y))
    table += np.log(p.T[[0, 2, 0, 1, 1, 0, 2]]) * data[["act"]].notna().to_numpy()
    table += stats.poisson.logpmf(data[["n"]], [2, 9] * np.exp(z[:, None] * [0.3, -0.2]))
    options = {"emission": {"no3 (mg/l)": "normal", "act": "categorical", "n": "poisson"}}
    options |= {"mean": {"n": "x"}, "censored": {"no3 (mg/l)": (0.5, 8)}}
    model = assert_exact(data, table, priors, **options)
    with pytest.raises(ValueError, match="'act' is 'swim' at row 0"):
        hsmm.score(NOTHING, data.assign(act="swim"), model)
    future = hsmm.forecast(NOTHING, 30, model, random_seed=0)
    assert future["act"].attrs["levels"] == ["rest", "run", "walk"]
    assert 0.5 <= future["no3 (mg_l)"].min() < future["no3 (mg_l)"].max() <= 8


@pytest.mark.slow
def test_correlated_columns_sum_their_gaps_out():
    y = np.random.default_rng(2).normal(size=(7, 3)) + 2 * PATH[:, None]
    y[1, 0] = y[2, 1:] = y[4] = np.nan
    mu, sigma2 = np.array([[0, 0, 0], [2, 2, 2.0]]), np.array([[1, 2, 0.5], [0.7, 1, 3]])
    partial = np.array([[0.6, -0.3, 0.5], [-0.2, 0.4, 0.1]])
    table = np.zeros((7, 2))
    for j, (ab, ac, bc) in enumerate(partial):
        bc = ab * ac + bc * np.sqrt((1 - ab**2) * (1 - ac**2))
        cov = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]]) * np.sqrt(
            np.outer(sigma2[j], sigma2[j])
        )
        for t, seen in enumerate(~np.isnan(y)):
            if seen.any():
                table[t, j] = stats.multivariate_normal.logpdf(
                    y[t, seen], mu[j, seen], cov[seen][:, seen]
                )
    priors = {"mu": mu, "sigma2": sigma2, "partial_corr": partial}
    data = pd.DataFrame(y, columns=list("abc"))
    model = assert_exact(data, table, priors, y=list("abc"), emission="mvnormal")
    draws = pm.draw(pm.do(model, {"states": np.ones(7, "int16")})["y"], 600, random_seed=0)
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 3).T), cov, atol=0.2)


def test_student_and_autoregressive_columns_in_a_backtest():
    y = np.random.default_rng(3).normal(size=(7, 2)) + 2 * PATH[:, None]
    data, mu = pd.DataFrame(y, columns=["a", "b"]), np.array([0.0, 2])
    priors = {"a_mu": mu, "a_sigma2": 1, "a_nu": 4, "b_mu": mu, "b_sigma2": 1, "b_rho": 0.5}
    pull = 0.5 * (np.arange(7) > 0)[:, None]
    mean = mu + pull * (np.roll(y[:, 1:], 1, axis=0) - mu)
    table = stats.t.logpdf(y[:, :1], 4, mu) + stats.norm.logpdf(
        y[:, 1:], mean, np.sqrt(1 - pull**2)
    )
    options = {"emission": {"a": "student", "b": "ar1"}}
    assert_exact(data, table, priors, **options)
    model = hsmm.build_model(data[:6], n_states=2, priors=CHAIN | priors, **options)
    many = no_parameters(150)
    found = hsmm.backtest(
        many, data[6:], model, horizons=1, max_draws=None, progressbar=False, random_seed=0
    )
    expected = reference(table).loglik() - reference(table[:6]).loglik()
    assert found.iloc[0, 0] == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("left_censored", [False, True])
def test_an_absorbing_state_is_never_left(left_censored):
    y = np.array([0.1, 2.2, 3.9, 0.3, 4.4, 0.0])
    P = np.array([[0, 0.6, 0.4], [1, 0, 0], [0, 0, 0]])
    priors = {
        "init": [0.5, 0.3, 0.2],
        "beta": 0.7,
        "alpha": 3,
        "mu": [0, 2, 4],
        "sigma2": 2,
        "P": P,
    }
    options = {"priors": priors, "allowed_jumps": P > 0, "left_censored": left_censored}
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", **options)
    table, law = (
        stats.norm.logpdf(y[:, None], [0, 2, 4], 2**0.5),
        zero_truncated([[np.exp(0.7)] * 3], 3),
    )
    truth = Reference(table, priors["init"], P, law, left_censored=left_censored, support=300)
    ordinary = truth.stay
    truth.stay = lambda t, j, *ends: np.zeros(6) if j == 2 else ordinary(t, j, *ends)
    np.testing.assert_allclose(
        hsmm.state_probabilities(NOTHING, model), truth.marginals(), atol=1e-9
    )
    assert model.compile_logp()({"states": np.array([0, 2, 2, 0, 0, 0], "int16")}) == -np.inf
    assert hsmm.exit_times(NOTHING, model)["mean"][2] == np.inf
    assert hsmm.time_left(NOTHING, model, random_seed=0).loc[2, "median"] == np.inf


def test_one_state_is_the_plain_likelihood():
    data = pd.DataFrame({"y": np.random.default_rng(4).normal(size=500), "x": np.arange(500)})
    model = hsmm.build_model(data, "y", "x", 1, priors={"mu": 0.2, "sigma2": 1.5})
    expected = stats.norm.logpdf(data["y"], 0.2, 1.5**0.5).sum()
    assert hsmm.score(NOTHING, data, model).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emission": {"y": "gamma"}}, "positive values or zeros, but 'y' is -1 at row 2"),
        ({"emission": {"angle": "vonmises"}}, "radians.*degrees.*'angle' is 90 at row 1"),
        ({"emission": {"y": "beta"}}, "proportions.*is -1 at row 2"),
        ({"emission": {"y": "bernoulli"}}, "0 or 1.*at row 0"),
        ({"emission": {"word": "poisson"}}, "'word' is not numeric"),
        ({"emission": {"y": "ar1"}, "censored": {"y": 0}}, "`censored` cannot apply"),
        ({"emission": {"word": "categorical"}, "mean": "y"}, "`mean` cannot apply"),
        ({"y": "y", "emission": {"angle": "normal"}}, "names 'angle', but `y` is"),
        ({"emission": {"states": "normal"}}, "rename that column"),
        ({"y": "y", "priors": {"sigma": 1}}, "the parameters are.*sigma2"),
        ({"y": "y", "priors": {"sigma2": "Normal(1, 1)"}}, "its prior does not"),
        ({"y": "y", "priors": {"sigma2": -1}}, "fixed at -1"),
        ({"y": "y", "priors": {"mu": [1, 2]}}, r"shape \(3,\)"),
        ({"y": "y", "priors": {"mu": "open('x')"}}, "Cannot read the prior"),
        ({"y": "y", "duration": {5: "angle"}}, "the states are"),
        ({"y": "y", "allowed_jumps": np.ones((2, 2))}, "3 by 3"),
    ],
)
def test_what_cannot_be_is_refused_by_name(options, message):
    data = pd.DataFrame(
        {"y": [0.5, 1, -1], "angle": [0, 90, 180], "word": list("abc"), "states": 1}
    )
    with pytest.raises(ValueError, match=message):
        hsmm.build_model(data, **options)


@pytest.mark.parametrize("y", ["a", ["a", "b"]], ids=str)
@pytest.mark.mostly_slow
def test_covariates_act_at_once_under_autoregressive_noise(y):
    rng, n = np.random.default_rng(4), 12
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "x"])
    data.loc[[3, 4, 8], "a"] = np.nan
    mean = 5 + 2 * (data["x"] - data["x"][:9].mean()).to_numpy() / data["x"][:9].std()
    cov, many = 0.25 * 0.8 ** abs(np.arange(n) - np.arange(n)[:, None]), not isinstance(y, str)
    data["a"] += mean

    def exact(steps):
        total = 0
        for name, centre in [("a", mean), ("b", np.full(n, 5.0))][: 1 + many]:
            at = [t for t in steps if not np.isnan(data[name][t])]
            total += stats.multivariate_normal.logpdf(data[name][at], centre[at], cov[at][:, at])
        return total

    priors = {"mu": 5, "sigma2": 0.25, "rho": 0.8, "a_slope" if many else "slope": 2}
    options = {"emission": "ar1", "mean": {"a": "x"}, "priors": priors}
    model = hsmm.build_model(data[:9], y, n_states=1, **options)
    assert hsmm.score(NOTHING, data, model).item() == pytest.approx(exact(range(n)))
    later = {"horizons": [1, 3], "known_covariates": True, "progressbar": False}
    expected = [exact([*range(9), t]) - exact(range(9)) for t in (9, 11)]
    np.testing.assert_allclose(hsmm.backtest(NOTHING, data[9:], model, **later).iloc[0], expected)
    draws = hsmm.forecast(no_parameters(400), 3, model, data[["x"]][9:], random_seed=0)["y"]
    found = draws.mean(("chain", "draw")).values.reshape(3, -1)[:, 0]
    noise = 0.8 ** np.arange(2, 5) * (data["a"][7] - mean[7])
    np.testing.assert_allclose(found, mean[9:] + noise, atol=0.1)


@pytest.mark.parametrize("name", sorted(LAWS.keys() - {"Dirichlet", "JumpMatrix"}))
def test_every_law_that_a_prior_may_have_is_stored(name):
    named = {"StudentT": {"mu": 0.3, "sigma": 2}, "HalfStudentT": {"sigma": 2}}.get(name, {})
    single = name in ("Exponential", "HalfCauchy", "HalfNormal") or named
    prior = LAWS[name].dist(*[0.4, 3.0][: 1 if single else 2], **named)
    stored = from_json(json.loads(json.dumps(to_json(prior))))
    again = parsed(stored) if isinstance(stored, str) else stored
    assert peek(pm.logp(again, 0.7)) == pytest.approx(peek(pm.logp(prior, 0.7)))


def test_a_stuck_stretch_leaves_a_quiet_state_its_spread():
    for rng in np.random.default_rng(0).spawn(20):
        quiet = rng.normal(1, 0.02, 70)
        assert spread_of(np.r_[rng.normal(50, 10, 200), [50.0] * 30, quiet]).floor < quiet.std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emission": {("a", "b"): "mvnormal", ("c", "d"): "mvnormal"}}, "one correlated block"),
        ({"emission": {"a": "poisson"}, "censored": {"a": 1.5}}, "limit 1.5 is no value"),
        ({"y": "a", "duration": ["b"]}, "needs a formula"),
    ],
)
def test_what_would_mean_something_else_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hsmm.build_model(pd.DataFrame(np.arange(20).reshape(5, 4), columns=[*"abcd"]), **options)
