"""The conjugate steps against their conditionals, worked out by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_hsmm as hsmm
import tiny

PATH = np.repeat([0, 1, 0, 2, 1, 2, 0, 1], 5)
Y = np.array([-1.0, 0.5, 2.0])[PATH] + np.random.default_rng(0).normal(size=40)
SEEN = np.arange(40) % 7 != 3


def chain(P=tiny.P, init=None, **options):
    stay = hsmm.ZeroTruncatedPoisson.dist(4.0)
    return hsmm.SemiMarkovChain("states", P, stay, init, observed=PATH, **options)


def run(step, n=1500):
    point, points = step.model.initial_point(), []
    for _ in range(n):
        points.append(point := step.step(point)[0])
    return {name: np.array([p[name] for p in points]) for name in point}


SPELLINGS = {
    "sqrt_outside": lambda v, s: {"sigma": pt.sqrt(v[s])},
    "sqrt_inside": lambda v, s: {"sigma": pt.sqrt(v)[s]},
    "power": lambda v, s: {"sigma": v[s] ** 0.5},
    "tau": lambda v, s: {"tau": 1 / v[s]},
}


@pytest.mark.parametrize("spelling", [*SPELLINGS, "shared", "precision"])
@pytest.mark.slow
def test_emission_draws_follow_their_conditionals(spelling):
    with pm.Model():
        states, mu = chain(), pm.Normal("mu", [0.1, 0.2, 0.3], 1.5, shape=3)
        v = (pm.Gamma if spelling == "precision" else pm.InverseGamma)(
            "v", 3, 2, shape=() if spelling == "shared" else 3
        )
        spellings = SPELLINGS | {
            "shared": lambda v, s: {"sigma": pt.sqrt(v)},
            "precision": lambda v, s: {"tau": v[s]},
        }
        pm.Normal(
            "y", mu[states], **spellings[spelling](v, states), observed=np.where(SEEN, Y, np.nan)
        )
        draws = run(hsmm.EmissionStep([mu, v], rng=0))
    variance = np.exp(draws["v_log__"] * (-1 if spelling == "precision" else 1))
    variance = variance if spelling == "shared" else variance[:, 1]
    y = Y[SEEN & (PATH == 1)]
    precision = len(y) / variance[:-1] + 1.5**-2
    z = (draws["mu"][1:, 1] - (y.sum() / variance[:-1] + 0.2 / 1.5**2) / precision) * precision**0.5
    assert stats.kstest(z, "norm").pvalue > 1e-3
    used = SEEN & ((PATH == 1) | (spelling == "shared"))
    squares = ((Y - draws["mu"][:, PATH])[:, used] ** 2).sum(axis=1)  # about the mean just drawn
    assert (
        stats.kstest((2 + squares / 2) / variance, stats.gamma(3 + used.sum() / 2).cdf).pvalue
        > 1e-3
    )


def test_a_mean_alone_with_known_noise_and_an_empty_state():
    noise = np.linspace(0.5, 2, 40)
    with pm.Model():
        mu = pm.Normal("mu", 5.0, 2.0, shape=4)
        pm.Normal("y", mu[chain((1 - np.eye(4)) / 3)], noise, observed=Y)
        draws = run(hsmm.EmissionStep([mu], rng=0))["mu"]
    weights = (PATH == 0) / noise**2
    precision = weights.sum() + 0.25
    assert (
        stats.kstest(
            draws[:, 0], stats.norm((weights @ Y + 1.25) / precision, precision**-0.5).cdf
        ).pvalue
        > 1e-3
    )
    assert stats.kstest(draws[:, 3], stats.norm(5, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("rate", "ar", "expected"), [(0.3, 0, 0.3), ("auto", 0, 1), ("auto", 0.5, 0.51)]
)
def test_subsampling_widens_the_means_by_the_formula(rate, ar, expected):
    data = hsmm.simulate_lake(ar=ar, random_seed=0).data
    with pm.Model():
        states = hsmm.SemiMarkovChain(
            "states", tiny.P, hsmm.ZeroTruncatedPoisson.dist(60), observed=data["state"]
        )
        mu, v = pm.Normal("mu", 0, 100, shape=3), pm.InverseGamma("v", 3, 3, shape=3)
        pm.Normal("y", mu[states], pt.sqrt(v[states]), observed=data["y"])
        step = hsmm.EmissionStep([mu, v], subsample=rate, rng=0)
    draws = run(step, 3000)["mu"][20:]
    assert step.rate == pytest.approx(expected, abs=0.03)
    full = data.groupby("state")["y"].sem() ** 2
    np.testing.assert_allclose(draws.var(axis=0) / full, (2 - step.rate) / step.rate, rtol=0.1)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (
            lambda s, mu, v: pm.StudentT("y", 4, mu=mu[s], sigma=pt.sqrt(v[s]), observed=Y),
            "not an observed Normal",
        ),
        (lambda s, mu, v: pm.Normal("y", mu[s] + 1, pt.sqrt(v[s]), observed=Y), "not just `mu"),
        (lambda s, mu, v: pm.Normal("y", mu[s], v[s], observed=Y), "not just `v"),
        (lambda s, mu, v: pm.Normal("y", mu[s], pt.sqrt(v[s] + 1e-9), observed=Y), "not just `v"),
        (
            lambda s, mu, v: pm.Normal("y", mu[s], pt.sqrt(v[s] * mu[0]), observed=Y),
            "wrong parameter",
        ),
        (
            lambda s, mu, v: [
                pm.Normal("y", mu[s], pt.sqrt(v[s]), observed=Y),
                pm.Potential("p", mu.sum()),
            ],
            "used by `p`",
        ),
    ],
)
def test_what_is_not_conjugate_is_refused(likelihood, message):
    with pm.Model():
        mu, v = pm.Normal("mu", shape=3), pm.InverseGamma("v", 3, 3, shape=3)
        likelihood(chain(), mu, v)
        with pytest.raises(hsmm.UnsupportedModelError, match=f"{message}.*NUTS"):
            hsmm.EmissionStep([mu, v])


def test_wrong_priors_and_rates_are_refused():
    with pm.Model():
        mu = pm.Normal(
            "mu", shape=3, transform=pm.distributions.transforms.ordered, initval=[0, 1, 2]
        )
        sigma = pm.HalfNormal("sigma")
        pm.Normal("y", mu[chain()], sigma, observed=Y)
        for rv, message in [(mu, "transform"), (sigma, "prior is not")]:
            with pytest.raises(hsmm.UnsupportedModelError, match=message):
                hsmm.EmissionStep([rv])
        with pytest.raises(ValueError, match="subsample"):
            hsmm.EmissionStep([mu], subsample=0)


def test_transition_draws_count_inside_sequences_only():
    with pm.Model() as model:
        init, P = (
            pm.Dirichlet("init", [1.0, 2.0, 3.0]),
            hsmm.JumpMatrix("P", [[0, 1, 2], [3, 0, 1], [1, 1, 0]]),
        )
        chain(P, init, lengths=[20, 20])
        draws = run(hsmm.TransitionStep([init, P], rng=0))
    first = np.exp(np.c_[draws["init_simplex__"], -draws["init_simplex__"].sum(axis=1)])
    assert stats.kstest(first[:, 0] / first.sum(axis=1), stats.beta(2, 6).cdf).pvalue > 1e-3
    for row, (a, b) in enumerate([(3, 3), (4, 2), (2, 1)]):
        share = 1 / (1 + np.exp(-draws["P_jumps__"][:, row]))
        assert stats.kstest(share, stats.beta(a, b).cdf).pvalue > 1e-3
    with model:
        pm.Normal("other", P[0, 1], observed=0.3)
        with pytest.raises(hsmm.UnsupportedModelError, match="also used by `other`"):
            hsmm.TransitionStep([P])
        assert hsmm.TransitionStep([init]).step(model.initial_point())[0][
            "init_simplex__"
        ].shape == (2,)


def test_a_step_follows_an_index_that_is_set_anew():
    path, group = np.tile(np.repeat([0, 1], 5), 2), np.repeat([0, 1], 10)
    levels = np.array([[0.0, 3], [10, 13]])
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedPoisson.dist(5.0)
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, observed=path)
        mu = pm.Normal("mu", 0, 100, shape=(2, 2))
        pm.Normal("y", mu[pm.Data("group", group), states], 0.01, observed=levels[group, path])
        step = hsmm.EmissionStep([mu], rng=0)
        pm.set_data({"group": 1 - group})
    step.tune = False
    np.testing.assert_allclose(step.step(model.initial_point())[0]["mu"], levels[::-1], atol=0.05)


def test_a_restored_transition_step_repeats_its_draw():
    model, _ = tiny.build()
    step, point = hsmm.TransitionStep([model["init"]], model=model), model.initial_point()
    state, first = step.sampling_state, step.step(point)[0]
    step.sampling_state = state
    np.testing.assert_array_equal(step.step(point)[0]["init_simplex__"], first["init_simplex__"])
