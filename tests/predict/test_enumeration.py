"""Answers from a fit whose posterior is one point, against enumeration of all paths."""

import itertools
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hsmm as hsmm
import tiny
from oracles import Reference, assert_frequencies, zero_truncated
from tiny import N

SOME = tiny.named(
    "negbinomial",
    "shifted",
    "gamma",
    "poisson-right_censored",
    "negbinomial-left_censored-lengths",
    "poisson-left_censored-right_censored",
    "negbinomial-jumps",
    "negbinomial-y",
    "poisson-known",
    "poisson-jumps",
    "negbinomial-hazard-left_censored-lengths-jumps-known-y",
    "shifted-hazard-left_censored-lengths-y",
    "free_form-hazard-left_censored-lengths",
)


def blanked(reference, steps, **changes):
    emission = reference.emission.copy()
    emission[steps] = 0
    return replace(reference, emission=emission, **changes)


@pytest.mark.parametrize("case", SOME, ids=tiny.name_of)
@pytest.mark.mostly_slow
def test_smoothing_filtering_viterbi_and_likelihoods(case):
    model, reference = tiny.build(**case)
    idata = tiny.point_mass(model)
    paths, joint = reference.enumerate()
    np.testing.assert_allclose(
        hsmm.state_probabilities(idata, model), reference.marginals(), atol=1e-9
    )
    np.testing.assert_array_equal(hsmm.viterbi(idata, model), paths[joint.argmax()])
    filtered = [
        blanked(reference, slice(t + 1, N), right_censored=True).marginals()[t] for t in range(N)
    ]
    np.testing.assert_allclose(
        hsmm.state_probabilities(idata, model, filtered=True), filtered, atol=1e-9
    )

    seen = np.flatnonzero(reference.emission.any(axis=1))
    terms = hsmm.compute_log_likelihood(idata, model).log_likelihood["y"].values[0, 0]
    expected = [logsumexp(joint) - blanked(reference, t).loglik() for t in seen]
    np.testing.assert_allclose(terms, expected, atol=1e-5)
    terms = (
        hsmm.compute_log_likelihood(idata, model, kind="one_step").log_likelihood["y"].values[0, 0]
    )
    assert terms.sum() == pytest.approx(logsumexp(joint))
    assert terms[0] == pytest.approx(
        blanked(reference, slice(seen[0] + 1, N), right_censored=True).loglik()
    )


def test_leave_one_out_with_sharp_evidence_and_an_outlier():
    y = np.array([-1.0, -1.0, 0.2, 9.0, 0.2, 1.1])
    table = stats.norm.logpdf(y[:, None], tiny.MU, 0.1)
    model, reference = tiny.build(
        likelihood=(lambda s, mu: pm.Normal("y", mu[s], 0.1, observed=y), table)
    )
    terms = (
        hsmm.compute_log_likelihood(tiny.point_mass(model), model).log_likelihood["y"].values[0, 0]
    )
    np.testing.assert_allclose(
        terms, [reference.loglik() - blanked(reference, t).loglik() for t in range(N)], atol=1e-4
    )


FUTURE = np.array([[1, 1.5], [1, -2.0]])


def longer(y, future=FUTURE):
    rates = np.exp(np.vstack([tiny.X, future]) @ tiny.BETA.T)
    table = tiny.normal(np.r_[tiny.Y, y])[1]
    return Reference(table, tiny.INIT, tiny.P, zero_truncated(rates, tiny.ALPHA), support=2000)


@pytest.mark.parametrize("data", [None, {"X": FUTURE}], ids=["held", "given"])
@pytest.mark.slow
def test_forecast(data):
    model, _ = tiny.build("negbinomial", right_censored=False)
    paths, joint = longer([np.nan] * 2, FUTURE if data else tiny.X[[-1, -1]]).enumerate()
    ahead = np.array(list(itertools.product(range(3), repeat=2)))
    exact = np.array([logsumexp(joint[(paths[:, N:] == pair).all(axis=1)]) for pair in ahead])
    result = hsmm.forecast(tiny.point_mass(model, 2000), 2, model, data, random_seed=0)
    assert result["y"].dims == ("chain", "draw", "time")
    assert list(result["time"]) == [6, 7]
    assert_frequencies(result["states"].values[0], ahead, exact)
    z = (result["y"].values - tiny.MU[result["states"].values]) / 0.8
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3

    table = hsmm.reach_probability(tiny.point_mass(model), 2, [1, 2], model, data)
    expected = [softmax(joint) @ (paths[:, N : N + h] == 2).any(axis=1) for h in (1, 2)]
    np.testing.assert_allclose(table["mean"], expected)


@pytest.mark.slow
def test_future_covariates_leave_the_stay_under_way_alone():
    model, _ = tiny.build("poisson")
    idata = tiny.point_mass(model, 200)
    one, other = (
        hsmm.forecast(idata, 2, model, {"X": x}, random_seed=0) for x in (FUTURE, -FUTURE)
    )
    np.testing.assert_array_equal(one["states"][..., 0], other["states"][..., 0])
    assert (one["states"][..., 1] != other["states"][..., 1]).any()


@pytest.mark.slow
def test_new_observations_update_without_a_refit():
    model, _ = tiny.build("negbinomial")
    idata, new = tiny.point_mass(model), {"X": FUTURE, "y": np.array([-0.9, 0.3])}
    reference = longer(new["y"])
    np.testing.assert_allclose(
        hsmm.state_probabilities(idata, model, new_data=new), reference.marginals()
    )
    expected = reference.marginals()[-1] @ tiny.P
    np.testing.assert_allclose(hsmm.next_state(idata, model, new_data=new)["mean"], expected)

    scores = hsmm.backtest(
        idata, new, model, horizons=[1, 2], known_covariates=True, progressbar=False
    )
    unseen = longer([np.nan, np.nan]).loglik()
    expected = [longer(y).loglik() - unseen for y in ([-0.9, np.nan], [np.nan, 0.3])]
    np.testing.assert_allclose(scores.iloc[0], expected)


@pytest.mark.parametrize("family", ["negbinomial", "shifted"])
def test_time_left_and_exit_times(family):
    model, reference = tiny.build(family)
    paths, joint = reference.enumerate()
    pmf = np.zeros(200)
    for path, weight in zip(paths, softmax(joint), strict=True):
        age = len(list(itertools.takewhile(lambda s, path=path: s == path[-1], path[::-1])))
        pmf += weight * softmax(reference.law(N - age, path[-1], age + np.arange(200)))
    table = hsmm.time_left(tiny.point_mass(model), model, random_seed=0)
    assert table.loc["overall", "mean"] == pytest.approx(pmf @ np.arange(200), abs=0.05)
    assert table.loc["overall", "upper"] == np.searchsorted(pmf.cumsum(), 0.95)
    np.testing.assert_allclose(table["probability"].iloc[1:], reference.marginals()[-1], atol=0.015)

    means = hsmm.exit_times(tiny.point_mass(model), model, {"x1": tiny.X[2, 1]})["mean"]
    d = np.arange(1, 300)
    np.testing.assert_allclose(means, [np.exp(reference.law(2, j, d)) @ d for j in range(3)])


@pytest.mark.slow
def test_new_sequences_get_one_score_each():
    model, reference = tiny.build("negbinomial")
    data = {"X": np.vstack([tiny.X, tiny.X[:2]]), "y": np.r_[tiny.Y, tiny.Y[:2]]}
    scores = hsmm.score(tiny.point_mass(model), data, model, lengths=[6, 2])
    np.testing.assert_allclose(
        scores, [reference.loglik(), blanked(reference, slice(2, N)).loglik()]
    )
    with pytest.raises(ValueError, match="own rows of `X`"):
        hsmm.score(tiny.point_mass(model), {"y": tiny.Y}, model)


def test_recovered_paths_and_their_segments():
    model, reference = tiny.build("poisson", lengths=(4, 2))
    idata = hsmm.recover_states(tiny.point_mass(model, 1500), model, random_seed=0)
    assert_frequencies(idata.posterior["states"].values[0], *reference.enumerate())
    stays = hsmm.segments(idata, model, max_draws=20)
    for draw, rows in stays.groupby("draw"):
        np.testing.assert_array_equal(
            np.repeat(rows["state"], rows["length"]), idata.posterior["states"][0, draw]
        )
    np.testing.assert_allclose(stays["rate"], tiny.RATES[stays["start"], stays["state"]])
    assert (stays["right_censored"] == (stays["start"] + stays["length"]).isin([4, 6])).all()


def test_residuals_are_places_in_the_one_step_forecast():
    model, reference = tiny.build("poisson", y=np.where(np.arange(N) == 2, np.nan, tiny.Y))
    found = hsmm.pseudo_residuals(tiny.point_mass(model), model, scale="uniform")["y"]
    for t in range(N):
        expected = blanked(reference, slice(t, N)).marginals()[t] @ stats.norm.cdf(
            tiny.Y[t], tiny.MU, 0.8
        )
        assert np.isnan(found[t]) if t == 2 else found[t] == pytest.approx(expected)


@pytest.mark.slow
def test_autoregressive_forecast_starts_from_the_last_value():
    def observe(s, mu):
        hsmm.AutoregressiveNormal("y", mu[s], 1.0, 0.6, observed=tiny.Y)

    model, _ = tiny.build(likelihood=(observe, np.zeros((N, 3))))
    result = hsmm.forecast(tiny.point_mass(model, 1500), 2, model, random_seed=0)
    y, mean = result["y"].values[0], tiny.MU[result["states"].values[0]]
    z = (y - 0.4 * mean - 0.6 * np.c_[np.full(1500, tiny.Y[-1]), y[:, 0]]) / 0.8
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3

    new = {"y": np.array([np.nan, 0.4])}
    score = hsmm.backtest(
        tiny.point_mass(model, 300),
        new,
        model,
        horizons=2,
        max_draws=None,
        progressbar=False,
        random_seed=0,
    )
    simulated = stats.norm.pdf(0.4, 0.4 * mean[:, 1] + 0.6 * y[:, 0], 0.8).mean()
    assert score.iloc[0, 0] == pytest.approx(np.log(simulated), abs=0.04)


def test_a_lagged_copy_of_the_data_is_not_held():
    def observe(s, mu):
        pm.Normal("y", mu[s] + np.r_[0, tiny.Y[:-1]], observed=tiny.Y)

    model, _ = tiny.build(likelihood=(observe, np.zeros((N, 3))))
    with pytest.raises(hsmm.UnsupportedModelError, match="AutoregressiveNormal"):
        hsmm.forecast(tiny.point_mass(model), 2, model)
