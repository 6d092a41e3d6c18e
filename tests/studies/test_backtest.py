"""Rolling forecasts, their baselines, and the chances of events."""

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM
from scipy import stats
from scipy.special import softmax

import pymc_hsmm as hsmm
from fixed import CHAIN, NOTHING, no_parameters, reference
from lakes import lake
from no_regimes import ar
from pymc_hsmm.screening.baselines import Task, autoregression, climatology, hidden_markov

EMITTED = {"mu": [0.0, 2.0], "sigma2": 1.0}
QUIET = {"progressbar": False, "random_seed": 0, "max_draws": None}


def task(y, first, n_states=1):
    return Task(y, np.array([y.size]), np.arange(first, y.size - 5, 7), np.array([1, 5]), n_states)


def test_the_autoregression_forecasts_as_the_true_process_does_across_gaps():
    y = 1e4 + 50 * ar(np.random.default_rng(0), 40_200, 0.8)
    y[40_050:40_065] = np.nan
    own = task(y, 40_000)
    last = pd.Series(np.arange(y.size)).where(~np.isnan(y)).ffill().to_numpy(int)[own.origins - 1]
    pull = 0.8 ** ((own.origins - 1 - last)[:, None] + own.horizons)
    law = stats.norm(1e4 + pull * (y[last, None] - 1e4), 50 * np.sqrt(1 - pull**2))
    np.testing.assert_allclose(autoregression(own), law.logpdf(own.targets), atol=0.2)
    seen = ~np.isnan(own.targets)
    expected = stats.norm.logpdf(own.targets, 1e4, 50)
    assert abs(climatology(own) - expected)[seen].mean() < 0.08


def test_the_markov_baseline_scores_as_hmmlearn_does():
    y = lake(900).data["y"].to_numpy()
    own, theirs = task(y, 800, 3), GaussianHMM(3, n_iter=200, tol=1e-4, init_params="s")
    theirs.transmat_, theirs.covars_ = 0.1 + 0.7 * np.eye(3), np.ones((3, 1))
    theirs.means_ = np.array([[-3.0], [0], [3]])
    theirs.set_params(random_state=0).fit(y[:800, None])
    expected = [theirs.score(y[: t + 1, None]) - theirs.score(y[:t, None]) for t in own.origins]
    np.testing.assert_allclose(hidden_markov(own)[:, 0], expected, atol=0.05)


def test_a_long_backtest_forgets_nothing_that_matters():
    data = pd.DataFrame({"y": lake(700).data["y"].to_numpy() / 2 + 1})
    model = hsmm.build_model(data[:300], "y", n_states=2, priors=CHAIN | EMITTED)
    found = hsmm.backtest(NOTHING, data[300:], model, horizons=1, baselines=True, **QUIET)
    whole = hsmm.build_model(data, "y", n_states=2, priors=CHAIN | EMITTED)
    exact = hsmm.compute_log_likelihood(no_parameters(1), whole, kind="one_step").log_likelihood
    np.testing.assert_allclose(found["hsmm", 1], exact["y"][0, 0, 300::12], atol=1e-9)
    assert list(found.columns.unique("model")) == ["hsmm", "ar", "hmm", "climatology"]
    assert np.isfinite(found).all(axis=None)


def test_baselines_refuse_what_has_no_density():
    data = pd.DataFrame({"y": np.arange(60) % 5})
    model = hsmm.build_model(data[:50], "y", "1", 1, priors={"mu": 2}, emission="poisson")
    with pytest.raises(ValueError, match="holds counts"):
        hsmm.backtest(NOTHING, data[50:], model, horizons=1, baselines="ar")
    with pytest.raises(ValueError, match="among ar, hmm, climatology"):
        hsmm.backtest(NOTHING, data[50:], model, horizons=1, baselines="arima")


@pytest.mark.slow
def test_events_have_the_chances_and_outcomes_of_enumeration():
    y = np.array([0.2, -0.3, 1.4, 2.2, 0.9, 0.1, 1.5])
    data, table = pd.DataFrame({"y": y}), stats.norm.logpdf(y[:, None], [0, 2])
    model = hsmm.build_model(data[:4], "y", n_states=2, priors=CHAIN | EMITTED)
    found = hsmm.backtest(
        no_parameters(400), data[4:], model, horizons=[1, 3], kind="events", **QUIET
    )
    for column, evidence in [("chance", table * (np.arange(7) < 4)[:, None]), ("outcome", table)]:
        paths, joint = reference(evidence).enumerate()
        for h in (1, 3):
            ahead = paths[:, 4 : 4 + h]
            events = {"ends": ahead != paths[:, 3:4], "reaches 0": ahead == 0}
            for event, happened in events.items():
                expected = softmax(joint) @ happened.any(axis=1)
                assert found.loc[(event, h, 3), column] == pytest.approx(expected, abs=0.03)
    p, o = found["chance"], found["outcome"]
    np.testing.assert_allclose(found["brier"], (p - o) ** 2 + o * (1 - o))


def test_the_reliability_plot_shows_the_frequency_in_each_tenth():
    index = pd.MultiIndex.from_product([["ends"], [6], range(22)], names=["event", "horizon", "o"])
    events = pd.DataFrame({"chance": [0.12] * 10 + [0.5] * 2 + [0.95] * 10}, index)
    events["outcome"] = [1, 1, 1] + [0] * 9 + [1] * 9 + [0]
    [axes] = hsmm.plot_reliability(events)
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [[0.12, 0.3], [0.95, 0.9]])
