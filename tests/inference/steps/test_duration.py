"""DurationStep against posteriors that SciPy works out on a grid."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import pymc_hsmm as hsmm
from pymc_hsmm.posterior.parameters import diagnostics

STAYS = [4, 2, 9, 3, 1, 6, 14, 2, 5, 3]
PATH = np.repeat(np.arange(10) % 2, STAYS).astype("int16")
X = np.sin(np.arange(len(PATH)) ** 2)
SWAP = 1 - np.eye(2)


def draws_of(model, n=1500):
    step = hsmm.DurationStep(model.free_RVs, model=model, rng=0)
    point, rows = model.initial_point(0), []
    for i in range(n + 100):
        step.tune = i < 100
        point = step.step(point)[0]
        rows.append(np.concatenate([np.ravel(point[x.name]) for x in model.value_vars]))
    return np.array(rows[100:])


def assert_moments(draws, grid, logp):
    weights = np.exp(logp - logsumexp(logp)).ravel()
    exact = np.reshape(grid, (len(grid), -1)).T
    mean = weights @ exact
    draws, exact = (np.hstack([x, (x - mean) ** 2]) for x in (draws, exact))
    ess = diagnostics(draws[None])["ess_bulk"]
    assert ess.min() > len(draws) / 15
    assert (abs(draws.mean(axis=0) - weights @ exact) < 4 * draws.std(axis=0) / ess**0.5).all()


def path_logp(log_mu, log_alpha, slope, left):
    """Score PATH step by step, from the chance of leaving. The arguments are grids."""
    alpha, ages = np.exp(log_alpha)[..., None], np.arange(1, 600)
    pmf = stats.nbinom.pmf(ages, alpha, alpha / (alpha + np.exp(log_mu)[..., None]))
    tail = pmf[..., ::-1].cumsum(axis=-1)[..., ::-1]
    residual = tail[..., ::-1].cumsum(axis=-1)[..., ::-1]
    total, start = 0, 0
    for i, d in enumerate(STAYS):
        here, rest = (tail, residual) if left and i == 0 else (pmf, tail)
        for age in range(1, d + (i < len(STAYS) - 1)):
            logit = np.log(here[..., age - 1] / rest[..., age]) + slope * X[start + age]
            total += np.log(expit(logit if age == d else -logit))
        start += d
    return total


@pytest.mark.parametrize("left", [False, True])
def test_rate_and_shape(left):
    with pm.Model() as model:
        rate, alpha = pm.Gamma("rate", 6, 1.5), pm.LogNormal("alpha", 1, 0.7)
        stay = hsmm.ZeroTruncatedNegativeBinomial.dist(rate, alpha)
        hsmm.SemiMarkovChain("states", SWAP, stay, left_censored=left, observed=PATH)
    a, b = grid = np.meshgrid(np.linspace(0, 3, 30), np.linspace(-2, 4, 30))
    prior = stats.gamma.logpdf(np.exp(a), 6, scale=1 / 1.5) + a + stats.norm.logpdf(b, 1, 0.7)
    assert_moments(draws_of(model), grid, prior + path_logp(a, b, 0, left))


@pytest.mark.parametrize("left", [True, False])
@pytest.mark.mostly_slow
def test_rate_and_hazard(left):
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedNegativeBinomial.dist(pt.exp(pm.Normal("a", 1.5, 0.5)), 2.0)
        shift = X[:, None] * pm.Normal("b", 0.5, 1)
        options = {"left_censored": left, "hazard_shift": shift, "observed": PATH}
        hsmm.SemiMarkovChain("states", SWAP, stay, **options)
    a, b = grid = np.meshgrid(np.linspace(0, 3, 30), np.linspace(-3, 3, 30))
    prior = stats.norm.logpdf(a, 1.5, 0.5) + stats.norm.logpdf(b, 0.5)
    assert_moments(draws_of(model), grid, prior + path_logp(a, 0 * a + np.log(2), b, left))


@pytest.mark.slow
def test_pooled_groups_mix_where_the_data_fix_each_group():
    stays = np.random.default_rng(0).poisson([[12], [30]], (2, 60)) + 1
    path = np.repeat(np.arange(120) % 2, stays.ravel())
    with pm.Model() as model:
        shared, spread = pm.Normal("shared", 2.5, 1), pm.HalfNormal("spread", 0.5)
        own = shared + spread * pm.Normal("z", shape=2)
        rate = pt.exp(own[np.repeat([0, 1], stays.sum(axis=1))][:, None])
        options = {"lengths": stays.sum(axis=1), "right_censored": False, "observed": path}
        hsmm.SemiMarkovChain("states", SWAP, hsmm.ZeroTruncatedPoisson.dist(rate), **options)
    a, b = grid = np.meshgrid(np.linspace(-1, 7, 160), np.linspace(-3.5, 1.5, 60))
    logp = stats.norm.logpdf(a, 2.5) + stats.halfnorm.logpdf(np.exp(b), 0, 0.5) + b
    for lengths in stays:
        rates = np.log(lengths.mean()) + np.linspace(-0.2, 0.2, 41)
        terms = stats.poisson.logpmf(lengths[:, None], np.exp(rates)).sum(axis=0)
        logp += logsumexp(terms + stats.norm.logpdf(rates, a[..., None], np.exp(b)[..., None]), -1)
    assert_moments(draws_of(model)[:, :2], grid, logp)


def test_long_poisson_stays_are_found_at_once_from_far_away():
    stays = np.random.default_rng(1).poisson(3000, 12)
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedPoisson.dist(pt.exp(pm.Normal("a", 0, 100)))
        path = np.repeat(np.arange(12) % 2, stays)
        hsmm.SemiMarkovChain("states", SWAP, stay, right_censored=False, observed=path)
    point = hsmm.DurationStep([model["a"]], model=model, rng=0).step({"a": np.array(0.0)})[0]
    assert point["a"] == pytest.approx(np.log(stays.mean()), abs=4 / stays.sum() ** 0.5)


def test_it_follows_set_data():
    with pm.Model() as model:
        offset = pm.Data("offset", np.zeros(len(PATH)))
        stay = hsmm.ZeroTruncatedPoisson.dist(pt.exp(pm.Flat("a") + offset[:, None]))
        hsmm.SemiMarkovChain("states", SWAP, stay, observed=PATH)
        step, point = hsmm.DurationStep([model["a"]], rng=0), {"a": np.array(0.0)}
        pm.set_data({"offset": np.full(len(PATH), 5.0)})
    assert step.step(point)[0]["a"] == pytest.approx(np.log(np.mean(STAYS)) - 5, abs=0.6)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda: pt.softplus(pm.Normal("b", 4)), "not linear"),
        (lambda: pt.exp(pt.minimum(pm.Normal("b"), 50)), "not linear"),
        (lambda: pt.exp(pm.StudentT("b", nu=3)), "its prior is not"),
        (
            lambda: pt.exp(pm.Normal("b", shape=2, transform=pm.distributions.transforms.ordered)),
            "prior",
        ),
        (lambda: pt.exp(pm.Normal("c", pm.Normal("b"))), "also used by `c`"),
    ],
)
def test_what_is_no_regression_is_refused_and_takes_nuts(rate, message):
    with pm.Model() as model:
        hsmm.SemiMarkovChain("states", SWAP, hsmm.ZeroTruncatedPoisson.dist(rate()), observed=PATH)
    with pytest.raises(hsmm.UnsupportedModelError, match=message):
        hsmm.DurationStep([model["b"]], model=model)
    assert [isinstance(step, pm.NUTS) for step in hsmm.plan(model).steps] == [True]


@pytest.mark.parametrize(
    "options",
    [
        {"duration": {0: "x"}, "hazard": "x", "group": "site", "left_censored": True},
        {"duration": "x", "durations": "poisson", "priors": "paper"},
        {"hazard": {1: "x"}, "allowed_jumps": [[0, 1, 1], [1, 0, 1], [0, 0, 0]]},
        {"duration": "x", "durations": "geometric", "jumps": "x", "known_states": "label"},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.mostly_slow
def test_ready_made_models_take_it(options):
    data = pd.DataFrame({"y": X**2 + PATH, "x": X, "site": np.arange(len(X)) // 20})
    model = hsmm.build_model(data.assign(label=[0] + [None] * (len(X) - 1)), "y", **options)
    sweep = hsmm.plan(model, draws=1, tune=0).steps  # too brief a run to sum the states out
    [step] = [x for x in sweep if isinstance(x, hsmm.DurationStep)]
    assert step.rvs == [rv for rv in model.free_RVs if rv.name.startswith(("beta", "alpha"))]
    assert (step.pool is not None) == ("group" in options)
    for name, kind in [("nuts", pm.NUTS), ("metropolis", pm.Metropolis)][
        : "priors" in options and 2
    ]:
        chosen = hsmm.plan(model, duration_step=name).steps[1]
        assert isinstance(getattr(chosen, "methods", [chosen])[0], kind)
