"""Autoregressive noise of any order, against multivariate Normals and the enumeration of paths."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM
from scipy import linalg, stats
from scipy.signal import lfilter
from scipy.special import logsumexp, softmax

import pymc_hsmm as hsmm
from fixed import CHAIN, NOTHING, no_parameters, reference
from lakes import QUIET
from odd.definitions import correlations
from oracles import stays_of
from pymc_hsmm.posterior.link import description_of
from pymc_hsmm.screening.column_series import Series, baseline
from pymc_hsmm.screening.switching import Switching, held_out
from pymc_hsmm.spec.options import NOISES

MU, SD = np.array([0.0, 2.0]), np.array([0.8, 1.5])
RHO = np.array([[0.7, -0.4, 0.3], [-0.2, 0.5, 0.1]])
Y = np.array([0.3, -0.4, 1.9, 3.1, 1.2, 0.1, 2.4])
PATHS = np.array(list(itertools.product(range(2), repeat=Y.size)))


def step_law(y, t, j, order, nu, fresh, drift):
    """Condition a stationary Normal on the unbroken values before t, or the last before a gap."""
    seen = [s for s in range(t) if not np.isnan(y[s]) and not fresh][::-1][:order]
    known = [s for k, s in enumerate(seen) if s == t - 1 - k] or seen[:1]
    partials = RHO[j, :order] if t - 1 in known else RHO[j, :1]
    C = correlations(partials, t + 1)
    weights = np.linalg.solve(C[np.ix_(known, known)], C[known, t])
    mu = MU[j] + (np.nanmean(y[:t]) if drift and seen else 0)
    centre, scale = mu + weights @ (y[known] - mu), SD[j] * np.sqrt(1 - weights @ C[known, t])
    return stats.t(nu, centre, scale) if nu else stats.norm(centre, scale)


def by_path(name, y, method="logpdf"):
    """Return (path, step) terms."""
    order, nu = int(name[-1]), 4 * ("student" in name)
    restart, drift = "restarting" in name, "drifting" in name
    cells = [
        getattr(step_law(y, t, j, order, nu, fresh and restart, drift), method)(y[t])
        for t, j, fresh in itertools.product(range(y.size), range(2), range(2))
    ]
    unscored = 4 * drift * (1 + np.isnan(y).argmin())  # a first value has no baseline
    cells[:unscored] = [np.nan] * unscored
    fresh = np.diff(PATHS, prepend=PATHS[:, :1]) != 0
    return np.nan_to_num(np.reshape(cells, (-1, 2, 2))[np.arange(y.size), PATHS, 1 * fresh])


def built(name, y, **options):
    order = int(name[-1])
    priors = {"mu": MU, "sigma2": SD**2, "rho": RHO[:, :order].squeeze()}
    priors |= {"nu": 4} if "student" in name else {}
    data = pd.DataFrame({"y": y})
    return hsmm.build_model(data, "y", n_states=2, emission=name, priors=CHAIN | priors, **options)


@pytest.fixture(scope="module")
def prior():
    return reference(np.zeros((Y.size, 2))).enumerate()[1]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("gap", [3, None])
@pytest.mark.parametrize(
    "name", ["restarting_student_ar1", "restarting_ar1", "ar2", "student_ar3", "drifting_ar1"]
)
def test_every_answer_equals_enumeration(name, gap, prior):
    y = np.where(np.arange(Y.size) == gap, np.nan, Y)
    model, terms, seen = built(name, y), by_path(name, y), ~np.isnan(y)
    seen[0] = "drifting" not in name
    joint = prior + terms.sum(axis=1)
    assert hsmm.score(NOTHING, pd.DataFrame({"y": y}), model).item() == pytest.approx(
        logsumexp(joint)
    )
    assert hsmm.marginalize(model).compile_logp()({}) == pytest.approx(logsumexp(joint))
    np.testing.assert_allclose(
        hsmm.state_probabilities(NOTHING, model)[:, 1], softmax(joint) @ PATHS, atol=1e-6
    )
    np.testing.assert_array_equal(hsmm.viterbi(NOTHING, model), PATHS[joint.argmax()])

    so_far = prior[:, None] + terms.cumsum(axis=1)
    filtered = hsmm.state_probabilities(NOTHING, model, filtered=True)[:, 1]
    np.testing.assert_allclose(filtered, (softmax(so_far, axis=0) * PATHS).sum(axis=0), atol=1e-6)
    places = (softmax(so_far - terms, axis=0) * by_path(name, y, "cdf")).sum(axis=0)
    found = hsmm.pseudo_residuals(NOTHING, model, scale="uniform")["y"].values
    np.testing.assert_allclose(found[seen], places[seen], atol=1e-6)

    def without(t):
        rest = np.where(np.arange(y.size) == t, np.nan, y)
        return logsumexp(prior + by_path(name, rest).sum(axis=1))

    expected = {
        "one_step": np.diff(logsumexp(so_far, axis=0), prepend=0),
        "leave_one_out": logsumexp(joint) - np.array([without(t) for t in range(y.size)]),
    }
    for kind, values in expected.items():
        found = hsmm.compute_log_likelihood(no_parameters(1), model, kind=kind).log_likelihood["y"]
        np.testing.assert_allclose(found[0, 0], values[seen], atol=1e-4)
    np.testing.assert_allclose(
        hsmm.next_state(NOTHING, model)["mean"][0], softmax(joint) @ PATHS[:, -1], atol=1e-6
    )


def test_restarting_noise_is_an_independent_process_in_each_stay(prior):
    def stay(start, length, j):
        covariance = SD[j] ** 2 * linalg.toeplitz(RHO[j, 0] ** np.arange(length))
        return stats.multivariate_normal.logpdf(Y[start : start + length] - MU[j], cov=covariance)

    joint = prior + [sum(stay(*x) for x in stays_of(path)) for path in PATHS]
    found = hsmm.score(NOTHING, pd.DataFrame({"y": Y}), built("restarting_ar1", Y))
    assert found.item() == pytest.approx(logsumexp(joint))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["restarting_student_ar1", "ar3", "drifting_student_ar1"])
def test_forecasts_and_backtests_follow_the_likelihood(name, prior):
    """Two steps ahead, the step between is integrated out on a grid."""
    model, many = built(name, Y[:5]), no_parameters(600)

    def ahead(between, method):
        y = np.r_[Y[:5], between, Y[6]]
        weights = prior + by_path(name, y)[:, :-1].sum(axis=1)
        return np.exp(weights) @ by_path(name, y, method)[:, -1]

    grid = 1 + np.sinh(np.linspace(-4, 4, 41))
    past = np.exp(logsumexp(prior + by_path(name, Y)[:, :5].sum(axis=1)))
    density, below = (
        np.trapezoid([ahead(x, method) for x in grid], grid) / past for method in ("pdf", "cdf")
    )
    options = {"horizons": [1, 2], "max_draws": None, "progressbar": False, "random_seed": 0}
    found = hsmm.backtest(many, pd.DataFrame({"y": Y[5:]}, [5, 6]), model, **options).iloc[0]
    next_step = logsumexp(prior + by_path(name, Y)[:, :6].sum(axis=1)) - np.log(past)
    assert found[1] == pytest.approx(next_step)
    assert found[2] == pytest.approx(np.log(density), abs=0.04)
    drawn = hsmm.forecast(no_parameters(2000), 2, model, random_seed=0)["y"][0, :, 1]
    assert (drawn < Y[6]).mean() == pytest.approx(below, abs=0.035)


@pytest.mark.slow
def test_two_columns_in_two_sequences_with_a_moving_mean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(9, 3)), columns=["a", "b", "x"])
    data["run"] = [0] * 5 + [1] * 4
    priors = {"mu": [MU], "sigma2": [SD**2], "rho": [RHO], "slope": [[[0.5], [-1.0]]]}
    model = hsmm.build_model(
        data, ["a", "b"], "1", 1, priors=priors, emission="ar3", mean="x", sequence="run"
    )
    z = (data["x"] - data["x"].mean()) / data["x"].std()
    noise = data[["a", "b"]] - MU - np.outer(z, [0.5, -1])
    expected = [
        sum(
            stats.multivariate_normal.logpdf(
                own[c], cov=SD[k] ** 2 * correlations(RHO[k], len(own))
            )
            for k, c in enumerate("ab")
        )
        for _, own in noise.groupby(data["run"])
    ]
    np.testing.assert_allclose(hsmm.score(NOTHING, data, model), expected)


def test_the_baseline_is_a_mean_that_begins_to_fade_after_fifty_readings():
    y = np.random.default_rng(0).normal(size=200)
    y[[0, 70]] = np.nan
    seen = y[:150][~np.isnan(y[:150])]
    expected = pd.Series(np.r_[seen[:50].mean(), seen[50:-1]]).ewm(alpha=0.02, adjust=False).mean()
    found = baseline(y, [150, 50])
    np.testing.assert_allclose(found[[149, 152]], [expected.iloc[-1], y[150:152].mean()])
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 1, 150]


def simulated(name, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    path = np.repeat(np.arange(n) % 2, 1 + rng.negative_binomial(4, 0.15, n))[:n]
    shocks = rng.standard_t(3, n) if "student" in name else rng.normal(size=n)
    if "ar" not in name[-3:]:
        return pd.DataFrame({"y": 5 * path + shocks})
    weights = [1.2, -0.5] if name.endswith("2") else [0.8]
    y = lfilter([1], np.r_[1, -np.array(weights)], 8 * (1 - sum(weights)) * path + shocks)
    for start, length, j in stays_of(path) if "restarting" in name else ():
        own = shocks[start : start + length] / np.r_[0.6, np.ones(length - 1)]
        y[start : start + length] = 8 * j + lfilter([1], [1, -0.8], own)
    return pd.DataFrame({"y": y})


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "name", ["restarting_ar1", "normal", "student", "ar1", "ar2", "student_ar1", "student_ar2"]
)
def test_auto_finds_the_noise_that_was_simulated(name):
    model = hsmm.build_model(1e-4 * simulated(name), "y", n_states=2, emission="auto")
    assert description_of(model).settings.emission == name


def test_a_jump_that_the_fitted_steps_lack_is_scored_by_the_rule_of_succession():
    path = np.repeat([0, 1, 2, 0, 1, 2, 1, 0, 2, 1], 30)  # the cycle turns round at step 180
    series = Series.of(30 * path + np.random.default_rng(0).normal(size=300), [300])
    fitted = held_out(Switching.of(series, NOISES["normal"]), 3, 180)
    counts = pd.crosstab(path[:179], path[1:180]).to_numpy() + 1
    order = fitted.estimate.weights[:, 0].argsort()
    oracle = GaussianHMM(3)
    oracle.transmat_ = counts / counts.sum(axis=1, keepdims=True)
    oracle.startprob_, oracle.means_ = oracle.transmat_[2], fitted.estimate.weights[order]
    oracle.covars_ = fitted.estimate.variance[order, None]
    # The first step has no score, so its state, and with it one count, is not quite certain.
    assert fitted.terms[180:].sum() == pytest.approx(oracle.score(series.z[180:, None]), abs=0.05)


def test_auto_respects_labels_limits_and_the_other_families():
    data = simulated("ar1", 400).assign(act=list("abcd") * 100, on=[True, False] * 200, n=2)
    data["no3"] = data["y"].clip(lower=0)
    emission = dict.fromkeys(["y", "no3", "act", "on"], "auto") | {"n": "poisson"}
    model = hsmm.build_model(data, n_states=2, emission=emission, censored={"no3": 0})
    found = description_of(model).settings.emission
    assert "ar" in found.pop("y") and found.pop("no3") in ("normal", "student")
    assert found == {"act": "categorical", "on": "bernoulli", "n": "poisson"}


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("restarting_ar1", {"rho": 0.8, "sigma2": 1 / 0.36}),
        ("student_ar2", {"rho": [0.8, -0.5], "nu": 3}),
    ],
)
def test_recovery_and_a_stored_choice(name, truth, tmp_path):
    model = hsmm.build_model(simulated(name), "y", n_states=2, emission="auto")
    idata = hsmm.sample(model, tune=200, draws=600, chains=2, check=False, **QUIET)
    for parameter, value in (truth | {"mu": [0, 8]}).items():
        draws = idata.posterior[parameter]
        z = (draws.mean(("chain", "draw")) - np.array(value)) / draws.std(("chain", "draw"))
        assert abs(z).max() < 3.5, parameter
    assert hsmm.check(idata)["passed"].all()
    hsmm.save_results(tmp_path / "fit", idata)
    stored = hsmm.load_results(tmp_path / "fit")
    assert stored.settings["model"]["emission"] == name
    assert stored.idata.posterior.attrs["emission"] == f"y: {name}"


@pytest.mark.slow
def test_restarting_noise_in_two_columns_of_one_variable(prior):
    data = pd.DataFrame({"a": Y, "b": Y[::-1]})
    priors = {"mu": MU[:, None], "sigma2": SD[:, None] ** 2, "rho": RHO[:, :1]}
    model = hsmm.build_model(
        data, ["a", "b"], "1", 2, priors=CHAIN | priors, emission="restarting_ar1"
    )
    joint = prior + sum(by_path("restarting_ar1", y).sum(axis=1) for y in (Y, Y[::-1]))
    assert hsmm.score(NOTHING, data, model).item() == pytest.approx(logsumexp(joint))
    assert np.isfinite(hsmm.forecast(NOTHING, 3, model)["y"]).sum() == 6


@pytest.mark.slow
def test_what_drifting_noise_and_auto_refuse():
    data = pd.DataFrame({"y": np.r_[Y, np.nan, np.nan], "run": [0] * 7 + [1] * 2})
    options = {"n_states": 1, "emission": "drifting_ar1", "sequence": "run"}
    model = hsmm.build_model(data, "y", priors={"mu": 0, "sigma2": 1, "rho": 0.5}, **options)
    with pytest.raises(ValueError, match="before its first reading"):
        hsmm.forecast(NOTHING, 2, model)
    with pytest.raises(ValueError, match="`mean` cannot apply"):
        hsmm.build_model(data.assign(x=range(9)), "y", mean="x", **options)
    with pytest.raises(ValueError, match="numbers as text"):
        hsmm.build_model(pd.DataFrame({"y": [*map(str, range(30)), "<1"]}), "y", emission="auto")
