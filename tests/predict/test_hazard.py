"""Covariates that act during a stay: every answer must follow them."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, logit, logsumexp, softmax

import pymc_hsmm as hsmm
import tiny
from animals import BRIEF
from oracles import Shifted, assert_frequencies, finite_difference, zero_truncated
from pymc_hsmm._compat import with_groups
from pymc_hsmm.cli.main import main
from tiny import N

RATE, ALPHA, SLOPE = np.array([9.0, 5.0]), np.array([3.0, 0.8]), np.array([1.2, -0.7])
FIXED = {"init": [0.5, 0.5], "P": 1 - np.eye(2), "mu": [0, 4], "sigma2": 0.01, "alpha": ALPHA}
FIXED |= {"beta": np.log(RATE)[:, None]}
RUN = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0, "check": False}


def draws(n=1, **values):
    """Return a fit whose every draw has these (dims, value) pairs."""
    values = values or {"unused": ((), 0.0)}
    variables = {k: (("chain", "draw", *dims), [[x] * n]) for k, (dims, x) in values.items()}
    return with_groups(None, posterior=xr.Dataset(variables, {"chain": [0], "draw": range(n)}))


def lake(n=40, freq="h"):
    """Simulated: the last stay is in state 0, and 6 steps old."""
    y = 4.0 * ((np.arange(n)[::-1] // 6) % 2)
    wind = np.random.default_rng(0).gamma(4, 2, n)
    return pd.DataFrame({"y": y, "wind": wind}, pd.date_range("2020", periods=n, freq=freq))


def windy(data, hazard="wind", slope=SLOPE[:, None], **options):
    priors = FIXED | {"beta_hazard": slope}
    return hsmm.build_model(data, "y", n_states=2, hazard=hazard, priors=priors, **options)


def leaving(j, ages, shifts):
    law = stats.nbinom(ALPHA[j], ALPHA[j] / (ALPHA[j] + RATE[j]))
    return expit(law.logpmf(ages) - law.logsf(ages) + shifts)


def z_scores(data, wind):
    lagged = np.r_[data["wind"].iloc[0], data["wind"][:-1]]
    return (np.asarray(wind) - lagged.mean()) / lagged.std(ddof=1)


def pmf_of(hazards):
    return hazards * np.cumprod(np.r_[1, 1 - hazards[:-1]])


@pytest.mark.parametrize("coming", [[], [0.0] * 4 + [25.0], [25.0, 2.0]], ids=str)
@pytest.mark.slow
def test_time_left_follows_the_wind_to_come(coming):
    data = lake()
    wind = np.r_[data["wind"].iloc[-1], coming]
    shifts = SLOPE[0] * z_scores(data, np.r_[wind, np.full(400 - len(wind), wind[-1])])
    pmf = pmf_of(leaving(0, 6 + np.arange(400), shifts))
    future = pd.DataFrame({"wind": coming}) if coming else None
    found = hsmm.time_left(draws(), windy(data), future, random_seed=0).loc["overall"]
    assert found["mean"] == pytest.approx(pmf @ np.arange(400), rel=0.03)
    assert found["upper"] == pytest.approx(np.searchsorted(pmf.cumsum(), 0.95), abs=1)
    if coming:
        reached = hsmm.reach_probability(draws(), 1, len(coming), windy(data), future)
        assert reached["mean"].item() == pytest.approx(pmf[: len(coming)].sum())


def test_a_cycle_goes_on_while_a_stay_lasts():
    model = windy(lake(), "daily()", [[2.0, 0], [0, 0]])
    wave = np.sin(2 * np.pi * np.arange(440) / 24)
    lagged = np.r_[0, wave[:39]]
    pmf = pmf_of(
        leaving(0, 6 + np.arange(400), 2 * (wave[39:-1] - lagged.mean()) / lagged.std(ddof=1))
    )
    found = hsmm.time_left(draws(), model, random_seed=0).loc["overall", "mean"]
    assert found == pytest.approx(pmf @ np.arange(400), rel=0.03)


def test_the_calendar_may_end_before_the_stay_does():
    tables = [hsmm.time_left(draws(), windy(lake(freq=x)), random_seed=0) for x in ("h", "YS")]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.slow
def test_exit_times_odds_ratios_and_plots_are_in_the_covariates_units():
    data, ages = lake(), np.arange(1, 900)
    model, sd = windy(data), 1 / np.diff(z_scores(data, [0, 1])).item()
    shifts = SLOPE * z_scores(data, 11)
    expected = [pmf_of(leaving(j, ages, shifts[j])) @ ages for j in (0, 1)]
    np.testing.assert_allclose(hsmm.exit_times(draws(), model, {"wind": 11})["mean"], expected)

    effects = hsmm.summary(draws(2), model).loc["effects"]
    assert effects.index.tolist() == ["odds_ratio[0, wind]", "odds_ratio[1, wind]"]
    np.testing.assert_allclose(effects["mean"], np.exp(SLOPE / sd))
    assert effects["excludes_zero"].all()
    assert "end sooner" in effects["note"].iloc[0]
    assert "end later" in effects["note"].iloc[1]

    by_age, by_wind = hsmm.plot_hazards(draws(), model)
    age, chance = by_age.lines[1].get_data()
    np.testing.assert_allclose(chance, leaving(1, age, 0))
    wind, chance = by_wind.lines[1].get_data()
    np.testing.assert_allclose(chance, leaving(1, 3, SLOPE[1] * z_scores(data, wind)))
    wind, mean = hsmm.plot_effects(draws(), model)[0].lines[0].get_data()
    pmf = pmf_of(leaving(0, ages, SLOPE[0] * z_scores(data, wind[3])))
    assert mean[3] == pytest.approx(pmf @ ages)


@pytest.mark.slow
def test_a_spike_at_row_3_changes_only_the_switch_into_step_4():
    data = pd.DataFrame({"y": np.r_[np.zeros(1), np.full(7, np.nan)], "spike": np.eye(8)[3]})
    options = {"priors": FIXED | {"beta_hazard": 1.0, "init": [1, 0]}, "durations": "geometric"}
    del options["priors"]["alpha"]
    model = hsmm.build_model(data, "y", n_states=2, hazard="spike", **options)
    stay = 1 - 1 / (1 + RATE)
    shifts = (np.eye(8)[4] - 1 / 8) * 8**0.5
    expected = [np.array([1.0, 0])]
    for shift in shifts[1:]:
        kept = expected[-1] * expit(logit(stay) - shift)
        expected.append(kept + (expected[-1] - kept)[::-1])
    for filtered in (False, True):
        found = hsmm.state_probabilities(draws(), model, filtered=filtered)
        np.testing.assert_allclose(found, expected, atol=1e-10)
    paths = pm.draw(model["states"], 1500, random_seed=0)
    np.testing.assert_allclose(paths.mean(axis=0), np.array(expected)[:, 1], atol=0.05)


FUTURE = {"X": np.array([[1, 1.5], [1, -2.0]]), "W": np.array([1.3, -0.9])}


def longer(y, **options):
    rates = np.exp(np.vstack([tiny.X, FUTURE["X"]]) @ tiny.BETA.T)
    shift = np.r_[tiny.W, FUTURE["W"]][:, None] * tiny.HAZARD
    table, law = tiny.normal(np.r_[tiny.Y, y])[1], zero_truncated(rates, tiny.ALPHA)
    return Shifted(table, tiny.INIT, tiny.P, law, support=2000, shift=shift, **options)


@pytest.mark.parametrize("left_censored", [True, False])
@pytest.mark.slow
def test_forecasts_and_scores_equal_enumeration(left_censored):
    model, _ = tiny.build("negbinomial", hazard=True, left_censored=left_censored)
    idata = tiny.point_mass(model)
    paths, joint = longer([np.nan] * 2, left_censored=left_censored).enumerate()
    ahead = np.array(list(itertools.product(range(3), repeat=2)))
    exact = np.array([logsumexp(joint[(paths[:, N:] == pair).all(axis=1)]) for pair in ahead])
    result = hsmm.forecast(tiny.point_mass(model, 1000), 2, model, FUTURE, random_seed=0)
    assert_frequencies(result["states"].values[0], ahead, exact)

    ended = softmax(joint) @ (paths[:, N] != paths[:, N - 1])
    left = hsmm.time_left(idata, model, FUTURE, prob=1 - 2 * (ended + 0.02), random_seed=0)
    assert left.loc["overall", "lower"] == 1
    left = hsmm.time_left(idata, model, FUTURE, prob=1 - 2 * (ended - 0.02), random_seed=0)
    assert left.loc["overall", "lower"] == 0

    new = FUTURE | {"y": np.array([np.nan, 0.3])}
    options = {"horizons": 2, "known_covariates": True, "progressbar": False}
    expected = longer(new["y"], left_censored=left_censored).loglik() - logsumexp(joint)
    assert hsmm.backtest(idata, new, model, **options).iloc[0, 0] == pytest.approx(expected)


def test_the_next_state_is_that_of_the_step_where_the_stay_ends():
    jumps = np.array([[[0, 1.0, 0], [1, 0, 0], [1, 0, 0]], [[0, 0, 1.0], [1, 0, 0], [1, 0, 0]]])
    with pm.Model() as model:
        storm = pm.Data("storm", np.zeros(5))
        P = jumps[0] + storm[:, None, None] * (jumps[1] - jumps[0])
        shift = 2 * storm[:, None]
        states = hsmm.SemiMarkovChain("states", P, pm.Geometric.dist(0.1), hazard_shift=shift)
        pm.Normal("y", states, 0.01, observed=np.zeros(5))
    found = hsmm.next_state(draws(), model, {"storm": np.array([0.0, 0, 1, 0])})["mean"]
    in_the_storm = 0.9**2 * expit(logit(0.1) + 2)
    np.testing.assert_allclose(found, [0, 1 - in_the_storm, in_the_storm], atol=1e-9)
    mean = hsmm.exit_times(draws(), model, {"storm": 0})["mean"]
    np.testing.assert_allclose(mean, 10)


@pytest.mark.slow
def test_groups_are_pooled_and_states_may_have_their_own_formula():
    data = lake(12).assign(site=list("aaaaaabbbbbb"), rain=np.arange(12.0) % 5)
    hazard = {0: "wind", 1: "wind + rain"}
    priors = FIXED | {"beta_spread": 1e-9, "mu_spread": 1, "beta_hazard_spread": [0.5, 2]}
    model = hsmm.build_model(data, "y", n_states=2, hazard=hazard, group="site", priors=priors)
    z = np.random.default_rng(0).normal(size=(2, 2, 2))
    slopes = (np.array([[0.1, 0], [0.2, 0.3]]) + z * [0.5, 2]) * [[1, 0], [1, 1]]
    shift = np.einsum("tjk,tk->tj", np.repeat(slopes, 6, axis=0), model["H"].get_value())
    law = zero_truncated(RATE, ALPHA)
    reference = Shifted(np.zeros((12, 2)), FIXED["init"], FIXED["P"], law, (6, 6), shift=shift)
    path = np.array([0, 0, 1, 1, 1, 0, 1, 1, 0, 0, 1, 1], "int16")
    point = {"beta_hazard_free": np.array([0.1, 0.2, 0.3]), "beta_hazard_z": z, "states": path}
    logp = model.compile_fn(
        model.logp(model["states"]), inputs=model.value_vars, on_unused_input="ignore"
    )
    assert logp(model.initial_point() | point) == pytest.approx(reference.prior(path))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"right_censored": False}, "must be censored"),
        ({"hazard_shift": np.zeros(6)}, r"shift\[:, None\]"),
        ({"hazard_shift": np.zeros((5, 3))}, "`hazard_shift` gives 5"),
        ({"hazard_shift": np.where(np.eye(6, 3, -4), np.nan, 0)}, "NaN at row 4, column 0"),
    ],
)
def test_what_cannot_be_is_refused(options, message):
    options = {"hazard_shift": np.zeros((6, 3)), "shape": 6} | options
    with pytest.raises(ValueError, match=message):
        hsmm.SemiMarkovChain.dist(tiny.P, hsmm.ZeroTruncatedPoisson.dist(2), **options)


def test_formulas_that_cannot_be_are_refused():
    with pytest.raises(ValueError, match="right_censored=True"):
        windy(lake(), right_censored=False)
    with pytest.raises(ValueError, match="leave out `hazard`"):
        windy(lake(), "1")


@pytest.mark.slow
@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_every_law_with_every_option(family):
    for bits in (1, 6, 31):
        model, reference = tiny.build(**tiny.shifted(family, bits))
        found = hsmm.state_probabilities(tiny.point_mass(model), model)
        np.testing.assert_allclose(found, reference.marginals(), atol=1e-8)


def test_a_shift_that_is_the_same_at_every_step_has_a_gradient():
    with pm.Model() as model:
        stay, shift = hsmm.ZeroTruncatedPoisson.dist(3.0), pm.Normal("shift", shape=3)
        states = hsmm.SemiMarkovChain("states", tiny.P, stay, hazard_shift=shift, shape=N)
        pm.Normal("y", pm.math.constant(tiny.MU)[states], observed=tiny.Y)
    for each in (model, hsmm.marginalize(model, initvals=False)):
        point, logp = each.initial_point() | {"shift": tiny.HAZARD}, each.compile_logp()
        numeric = finite_difference(lambda x, f=logp, p=point: f(p | {"shift": x}), tiny.HAZARD)
        np.testing.assert_allclose(each.compile_dlogp()(point), numeric, atol=1e-7)


def elk_model(folder, **options):
    """moveHMM's row t governs the move into step t, so undo our lag."""
    elk = pd.read_csv(folder / "elk.csv")
    water = (elk["water"] - elk["water"].mean()) / elk["water"].std()
    elk["ahead"] = water.groupby(elk["elk"]).shift(-1).fillna(0)
    options |= {"emission": {"step": "gamma", "angle": "vonmises"}, "durations": "geometric"}
    return hsmm.build_model(elk, n_states=2, hazard="ahead", sequence="elk", **options), elk


@pytest.mark.slow
def test_the_elk_log_likelihood_is_that_of_movehmm(data_folder):
    design = elk_model(data_folder)[0]["H"].tag.design
    slopes, leaves = np.array([-0.3598238, 1.0778177]), np.array([-2.0505161, -0.6902015])
    priors = {
        "init": [0.2483832, 0.7516168],
        "P": 1 - np.eye(2),
        "beta": -(leaves + slopes * design.center["ahead"])[:, None],
        "beta_hazard": slopes[:, None] * design.scale["ahead"],
        "step_mu": [0.355004560, 3.363565],
        "step_sigma2": [0.377971682**2, 4.328807**2],
        "step_zero": [0.001975657, 6.43322e-9],
        "angle_mu": [-2.9956557, 0.1251057],
        "angle_kappa": [0.5997421, 0.2284823],
    }
    model, elk = elk_model(data_folder, priors=priors)
    assert hsmm.score(draws(), elk, model).sum() == pytest.approx(-1884.78055, abs=1e-4)


@pytest.mark.slow
@pytest.mark.compiled
def test_the_elk_posterior_covers_the_published_slopes(data_folder):
    idata = hsmm.sample(elk_model(data_folder)[0], tune=400, draws=500, **RUN)
    odds = hsmm.summary(idata, max_draws=40).loc["effects"]
    published = np.exp([-0.3598238, 1.0778177])
    assert ((odds["lower"] < published) & (published < odds["upper"])).all()


def stormy(n, seed=0):
    """Simulated: wind ends the stays of state 1 alone."""
    rng = np.random.default_rng(seed)
    wind, path, age = rng.normal(size=n), [0], 1
    for shift in 1.5 * wind[:-1]:
        ends = rng.random() < leaving(0, age, shift * path[-1])
        path.append(path[-1] ^ ends)
        age = 1 if ends else age + 1
    data = pd.DataFrame({"y": rng.normal(3.0 * np.array(path)), "wind": 10 + 4 * wind})
    return data.set_axis(pd.date_range("2020", periods=n, freq="h", name="time"))


@pytest.mark.slow
def test_from_a_file_to_a_forecast_and_a_placebo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = stormy(1230)
    data[:1200].to_csv("buoy.csv")
    data[1200:][["wind"]].assign(wind=30).to_csv("storm.csv")
    flags = "--y y --states 2 --duration wind --hazard wind --draws 300 --tune 300 --chains 2 "
    assert main(["fit", "buoy.csv", *flags.split(), "--cores", "1", "--seed", "0"]) == 0
    said = capsys.readouterr()
    assert "FAIL" not in said.out
    assert "could not be drawn" not in said.err
    assert "What ends them" in Path("results/report.html").read_text("utf-8")
    table = pd.read_csv("results/summary.csv", index_col="name")
    truths = {"odds_ratio[0, wind]": 1, "odds_ratio[1, wind]": np.exp(1.5 / 4)}
    for name, truth in (truths | {"percent_longer[1, wind]": 0}).items():
        assert abs(table.loc[name, "mean"] - truth) < 3.5 * table.loc[name, "sd"]

    assert main(["forecast", "results", "--horizon", "30", "--future", "storm.csv"]) == 0
    assert pd.read_csv("results/forecast/forecast.csv")["probability_1"][5:].mean() < 0.2

    idata = hsmm.load_results("results").idata
    quick = {"tune": 150, "draws": 150, "chains": 1, "progressbar": False, "random_seed": 0}
    placebo = hsmm.placebo_test(idata, shifts=[500], **quick).loc[("wind (during)", 1)]
    assert placebo["excludes_zero"]
    assert placebo["placebo_size"] < (placebo["mean"] - 1) / 3


@pytest.mark.slow
def test_the_marginal_route_takes_a_hazard():
    model = hsmm.build_model(stormy(60), "y", n_states=2, hazard="wind", left_censored=True)
    idata = hsmm.sample(model, method="marginal", **BRIEF)
    assert (hsmm.viterbi(idata) == (stormy(60)["y"] > 1.5).to_numpy()).mean() > 0.8


def waves(n_fitted, n):
    """The lagged, standardised sine of `daily()`."""
    lagged = np.r_[0, np.sin(2 * np.pi * np.arange(n - 1) / 24)]
    return (lagged - lagged[:n_fitted].mean()) / lagged[:n_fitted].std(ddof=1)


@pytest.mark.slow
def test_a_cycle_goes_on_through_a_very_long_stay():
    priors = FIXED | {"beta": 8.0, "alpha": 1, "beta_hazard": [[2.0, 0], [0, 0]]}
    model = hsmm.build_model(lake(), "y", n_states=2, hazard="daily()", priors=priors)
    pmf = pmf_of(expit(-8 + 2 * waves(40, 30_040)[40:]))
    found = hsmm.time_left(draws(), model, random_seed=0).loc["overall"]
    assert found["mean"] == pytest.approx(pmf @ np.arange(pmf.size), rel=0.03)
    assert found["upper"] == pytest.approx(np.searchsorted(pmf.cumsum(), 0.95), rel=0.05)


def test_the_next_state_follows_a_cycle():
    gamma = np.zeros((3, 3, 2))
    gamma[0, 2, 0] = 3
    priors = FIXED | {"init": [0.4, 0.3, 0.3], "P": (1 - np.eye(3)) / 2, "mu": [0, 4, 8]}
    priors |= {"alpha": ALPHA[0], "beta": np.log(RATE[0]), "gamma": gamma}
    model = hsmm.build_model(lake(), "y", jumps="daily()", priors=priors)
    expected = pmf_of(leaving(0, 6 + np.arange(300), 0)) @ expit(3 * waves(40, 340)[40:])
    assert hsmm.next_state(draws(), model)["mean"][2] == pytest.approx(expected, abs=1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("labels", [{}, {"sequence": "site"}], ids=str)
def test_a_backtest_holds_the_weather_but_not_the_clock_or_a_window(labels):
    data = lake(70).assign(site="a")
    data.loc[data.index[39:], "wind"] = 20.0  # so the true future is the held one
    slopes = [[1.0, 1, -1], [-1, 0.5, 1]]
    model = windy(data[:40], "mean(wind, 6) + daily()", slopes, **labels)
    options = {"horizons": [1, 6, 12], "every": 7, "progressbar": False}
    held, known = (
        hsmm.backtest(draws(), data[40:], model, known_covariates=flag, **options)
        for flag in (False, True)
    )
    pd.testing.assert_frame_equal(held, known)


def test_a_covariate_of_whole_numbers_has_an_effect():
    with pm.Model() as model:
        shift = pm.Data("rain", np.array([0, 1, 0, 0, 1]))[:, None] * SLOPE
        stay = pm.Geometric.dist(0.1)
        states = hsmm.SemiMarkovChain("states", FIXED["P"], stay, hazard_shift=shift)
        pm.Normal("y", states, 1, observed=np.zeros(5))
    found = hsmm.exit_times(draws(), model, {"rain": 1})["mean"]
    np.testing.assert_allclose(found, 1 / expit(logit(0.1) + SLOPE))
