import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hmmlearn.hmm import PoissonHMM
from scipy import stats

import pymc_hsmm as hsmm
import tiny
from oracles import Reference, assert_frequencies, log, zero_truncated
from tiny import MU, N, Y


def draws_of(model, n=1):
    step = hsmm.StateStep([model["states"]], warm_start=0, model=model, rng=0)
    point = model.initial_point()
    results = [step.step(point) for _ in range(n)]
    return [point for point, _ in results], results[0][1][0]["marginal_loglik"]


@pytest.mark.parametrize("case", tiny.CASES, ids=tiny.name_of)
@pytest.mark.mostly_slow
def test_draws_equal_enumeration(case):
    model, reference = tiny.build(**case)
    points, loglik = draws_of(model, 1500)
    assert loglik == pytest.approx(reference.loglik(), abs=1e-9)
    assert_frequencies([point["states"] for point in points], *reference.enumerate())


COUNTS = np.array([0, 1, 4, 2, 0, 3])
TWO = np.column_stack([Y, Y[::-1]])
HOLES = np.where([[0, 0], [1, 0], [0, 0], [1, 1], [0, 0], [0, 1]], np.nan, TWO)
COV = np.array([[[1, r], [r, 1]] for r in (-0.5, 0.1, 0.7)])
EMITS = np.array([[0.5, 0.5, 0], [0.2, 0.3, 0.5], [0.1, 0.1, 0.8]])
NORMAL = stats.norm.logpdf(Y[:, None], MU)
POISSON = stats.poisson.logpmf(COUNTS[:, None], np.exp(MU))
MULTIVARIATE = np.array(
    [stats.multivariate_normal([m, -m], c).logpdf(TWO) for m, c in zip(MU, COV, strict=True)]
).T
NO_ROW_2 = (np.arange(N) != 2)[:, None]


def pair(mu):
    return pt.stack([mu, -mu], axis=1)


LIKELIHOODS = {
    "poisson": (lambda s, mu: pm.Poisson("y", pt.exp(mu)[s], observed=COUNTS), POISSON),
    "poisson_missing": (
        lambda s, mu: pm.Poisson(
            "y", pt.exp(mu[s]), observed=np.where(NO_ROW_2[:, 0], COUNTS, np.nan)
        ),
        POISSON * NO_ROW_2,
    ),
    "student": (
        lambda s, mu: pm.StudentT("y", 4.1, mu=mu[s], observed=Y),
        stats.t.logpdf(Y[:, None], 4.1, MU),
    ),
    "two_variables": (
        lambda s, mu: (
            pm.Normal("y", mu[s], observed=Y),
            pm.Poisson("n", pt.exp(mu[s]), observed=COUNTS),
        ),
        NORMAL + POISSON,
    ),
    "channels_with_holes": (
        lambda s, mu: pm.Normal("y", pair(mu)[s], observed=HOLES),
        np.nansum(stats.norm.logpdf(HOLES[:, None], np.c_[MU, -MU]), axis=-1),
    ),
    "time_last": (
        lambda s, mu: pm.Normal("y", pair(mu).T[:, s], observed=TWO.T),
        stats.norm.logpdf(TWO[:, None], np.c_[MU, -MU]).sum(axis=-1),
    ),
    "multivariate": (
        lambda s, mu: pm.MvNormal("y", pair(mu)[s], pt.constant(COV)[s], observed=TWO),
        MULTIVARIATE,
    ),
    "multivariate_missing_row": (
        lambda s, mu: pm.MvNormal(
            "y", pair(mu)[s], pt.constant(COV)[s], observed=np.where(NO_ROW_2, TWO, np.nan)
        ),
        MULTIVARIATE * NO_ROW_2,
    ),
    "regression": (
        lambda s, mu: pm.Normal("y", (pair(mu)[s] * tiny.X).sum(axis=1), observed=Y),
        stats.norm.logpdf(Y[:, None], tiny.X @ np.array([MU, -MU])),
    ),
    "row_and_state": (
        lambda s, mu: pm.Normal("y", (tiny.X @ pair(mu).T)[pt.arange(N), s], observed=Y),
        stats.norm.logpdf(Y[:, None], tiny.X @ np.array([MU, -MU])),
    ),
    "previous_observation": (
        lambda s, mu: pm.Normal("y", mu[s[1:]] + 0.5 * Y[:-1], observed=Y[1:]),
        np.vstack([np.zeros(3), stats.norm.logpdf(Y[1:, None], MU + 0.5 * Y[:-1, None])]),
    ),
    "autoregressive": (
        lambda s, mu: hsmm.AutoregressiveNormal("y", mu[s], 1.0, 0.6, observed=Y),
        np.vstack([NORMAL[0], stats.norm.logpdf(Y[1:, None], 0.4 * MU + 0.6 * Y[:-1, None], 0.8)]),
    ),
    "potential": (
        lambda s, mu: pm.Potential("y", -0.5 * ((Y - mu[s]) ** 2).sum() + pt.eq(s, 1).sum()),
        -0.5 * (Y[:, None] - MU) ** 2 + [0, 1, 0],
    ),
    "arithmetic": (
        lambda s, mu: pm.Normal("y", 100 * s, 100.1, observed=Y),
        stats.norm.logpdf(Y[:, None], [0, 100, 200], 100.1),
    ),
    "categorical": (
        lambda s, mu: pm.Categorical("y", pt.constant(EMITS)[s], observed=[0, 0, 2, 0, 0, 1]),
        log(EMITS).T[[0, 0, 2, 0, 0, 1]],
    ),
    "truncated_count_missing": (
        lambda s, mu: hsmm.ZeroTruncatedPoisson(
            "y", pt.exp(mu[s]), observed=np.where(NO_ROW_2[:, 0], COUNTS + 1, np.nan)
        ),
        np.array([zero_truncated(np.exp(MU))(0, j, COUNTS + 1) for j in range(3)]).T * NO_ROW_2,
    ),
    "all_missing": tiny.normal(np.full(N, np.nan)),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.mostly_slow
def test_any_likelihood(name):
    model, reference = tiny.build(likelihood=LIKELIHOODS[name])
    [point], loglik = draws_of(model)
    assert loglik == pytest.approx(reference.loglik(), abs=1e-9)
    assert np.isfinite(model.compile_logp()(point))
    marginal = hsmm.marginalize(model)
    found = marginal.compile_logp(marginal.potentials)(marginal.initial_point())
    assert found == pytest.approx(loglik, abs=1e-9)


@pytest.mark.slow
def test_missing_values_are_drawn_given_the_new_path():
    points, _ = draws_of(tiny.build(y=np.where(NO_ROW_2[:, 0], Y, np.nan))[0], 1500)
    z = [(point["y_unobserved"][0] - MU[point["states"][2]]) / 0.8 for point in points]
    assert stats.kstest(z, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "mean",
    [
        lambda s, mu: mu[s] + 0 * mu[pt.roll(s, 1)],
        lambda s, mu: mu[s].cumsum(),
        lambda s, mu: mu[s] - mu[s].mean(),
        lambda s, mu: pt.outer(mu, mu)[s, s[0]],
    ],
)
def test_dependence_on_other_steps_is_refused(mean):
    model, _ = tiny.build(
        likelihood=(lambda s, mu: pm.Normal("level", mean(s, mu), observed=Y), NORMAL)
    )
    with pytest.raises(hsmm.UnsupportedModelError, match="`level`"):
        draws_of(model)


def test_impossible_observation_names_the_step():
    counts = np.array([0, 1, 1, -2, 0, 3])
    model, _ = tiny.build(
        likelihood=(lambda s, mu: pm.Poisson("y", pt.exp(mu[s]), observed=counts), NORMAL)
    )
    with pytest.raises(ValueError, match="step 3 is impossible"):
        draws_of(model)


def test_other_length_is_refused():
    with pytest.raises(ValueError, match=r"same length|Incompatible|shape"):
        draws_of(tiny.build(y=Y[:5])[0])


def fixed_chain(P, stay, observe, n, init=None):
    with pm.Model() as model:
        observe(hsmm.SemiMarkovChain("states", P, stay, init, shape=n))
    return model


def test_forbidden_jumps_are_never_drawn():
    y = np.repeat([0.0, 100.0, 50.0], 5)
    model = fixed_chain(
        np.roll(np.eye(3), 1, axis=1),
        hsmm.ZeroTruncatedPoisson.dist(4.0),
        lambda s: pm.Normal("y", 50 * s, 0.1, observed=y),
        15,
    )
    for point in draws_of(model, 50)[0]:
        assert set(np.diff(point["states"]) % 3) <= {0, 1}


def test_a_general_law_grows_its_table():
    y = np.repeat([0.0, 1.0, 0.0], [170, 20, 10])
    model = fixed_chain(
        1 - np.eye(2),
        1 + pm.Poisson.dist([30.0, 9.0]),
        lambda s: pm.Normal("y", s, 0.05, observed=y),
        200,
    )
    reference = Reference(
        stats.norm.logpdf(y[:, None], [0, 1], 0.05),
        np.full(2, 0.5),
        1 - np.eye(2),
        lambda t, j, d: stats.poisson.logpmf(d - 1, [30, 9][j]),
    )
    assert draws_of(model)[1] == pytest.approx(reference.plain_loglik(), abs=1e-8)


def test_geometric_stays_make_a_hidden_markov_model(data_folder):
    counts = np.loadtxt(data_folder / "earthquakes.csv", delimiter=",", skiprows=1, dtype=int)[:, 1]
    hmm = PoissonHMM(3)
    hmm.lambdas_ = np.array([[13.14573], [19.72101], [29.71437]])
    hmm.startprob_ = np.array([0.443642, 0.4044983, 0.1518597])
    hmm.transmat_ = np.array(
        [
            [0.9546243, 0.0244426, 0.0209331],
            [0.0497668, 0.8993673, 0.0508659],
            [0, 0.196642, 0.803358],
        ]
    )
    leave = 1 - np.diag(hmm.transmat_)
    model = fixed_chain(
        hmm.transmat_ * (1 - np.eye(3)) / leave[:, None],
        pm.Geometric.dist(leave),
        lambda s: pm.Poisson("y", pt.constant(hmm.lambdas_[:, 0])[s], observed=counts),
        len(counts),
        hmm.startprob_,
    )
    loglik = draws_of(model)[1]
    assert loglik == pytest.approx(hmm.score(counts[:, None]), abs=1e-8)
    assert loglik == pytest.approx(-329.4603, abs=1e-4)


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [([90, 0.1, 2, 2, 0.1, 2], []), ([90, 7.2, 8, 9, 9], ["7.2 s, so 1,000 .* 2.0 hours"])],
)
def test_slow_draws_are_announced_once_and_a_pause_is_not(monkeypatch, recwarn, seconds, expected):
    clock = iter([reading for taken in seconds for reading in (0, taken)])
    monkeypatch.setattr("pymc_hsmm.inference.steps.state.thread_time", lambda: next(clock))
    draws_of(tiny.build("poisson")[0], len(seconds))
    said = [str(w.message) for w in recwarn if w.category is hsmm.FitWarning]
    assert all(re.search(*pair) for pair in zip(expected, said, strict=True))
