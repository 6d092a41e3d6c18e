"""The options of `build_model`, through sampling, stored results and the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_hsmm as hsmm
from animals import BRIEF, tracks
from pymc_hsmm._compat import with_groups
from pymc_hsmm.cli.main import main

PATH = np.repeat(np.arange(12) % 2, 10)
RUN = {"draws": 300, "tune": 200, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}
RUN |= {"check": False}


def walk(n=120):
    """A simulated track: steps with zeros, angles, a label and a covariate."""
    rng, path = np.random.default_rng(0), np.resize(PATH, n)
    data = pd.DataFrame({"step": rng.gamma(4, np.array([0.05, 2])[path])})
    data.loc[[3, 24], "step"] = 0
    data["angle"] = rng.vonmises(np.array([np.pi, 0])[path], 4)
    data["act"] = np.where(rng.random(n) < 0.1 + 0.8 * path, "walk", "feed")
    data["water"] = rng.normal(size=n)
    return data.set_axis(pd.date_range("2021-05-01", periods=n, freq="h", name="time"))


def test_formulas_by_state_leave_the_other_coefficients_out():
    model = hsmm.build_model(tracks(p=30), "y", {0: "a", 2: "a + b"}, durations="poisson")
    free = np.arange(1.0, 7) / 10
    beta = pm.draw(pm.do(model, {"beta_free": free})["beta"])
    np.testing.assert_array_equal(beta, [[0.1, 0.2, 0], [0.3, 0, 0], [0.4, 0.5, 0.6]])


def test_a_floored_variance_follows_its_conditional():
    y = np.where(PATH, np.random.default_rng(0).normal(5, 1, 120).round(1), 0.0)
    y[[4, 25]] = 0.1
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", n_states=2, priors={"mu": [0, 5]})
    step = hsmm.EmissionStep([model["sigma2"]], model=model, rng=0)
    point = model.initial_point() | {"states": PATH.astype("int16")}
    scale, floor, _ = (float(x.eval().max()) for x in model["sigma2"].owner.inputs[2:])
    draws = floor + np.exp([step.step(point)[0]["sigma2_interval__"][0] for _ in range(400)])
    law = stats.invgamma(0.5 + 30, scale=scale + 0.01)
    assert law.sf(floor) < 0.01  # so the floor decides
    assert stats.kstest(law.sf(draws) / law.sf(floor), "uniform").pvalue > 1e-3


def test_the_turns_of_a_direction_share_its_density():
    model = hsmm.build_model(walk(), emission={"angle": "vonmises"}, n_states=2)
    turns = np.array([[0.0], [1.3], [np.pi]]) + 2 * np.pi * np.arange(-9, 10)
    weights = model.rvs_to_transforms[model["angle_mu"]].log_jac_det(pt.constant(turns)).eval()
    np.testing.assert_allclose(np.exp(weights).sum(axis=1), 1, rtol=1e-13)


def test_a_new_group_is_scored_with_its_effects_integrated_out():
    data = pd.DataFrame({"y": [0.0, 1, 2, 4], "lake": list("aabb")})
    priors = {"mu": 1, "mu_spread": 2, "sigma2": 0.3}
    model = hsmm.build_model(data, "y", n_states=1, group="lake", priors=priors)
    draws = xr.Dataset({"mu_group": (("chain", "draw", "group", "state"), np.ones((1, 2, 2, 1)))})
    idata = with_groups(None, posterior=draws.assign_coords(chain=[0], draw=[0, 1]))
    y = np.array([3.1, 4.0, 3.3])
    found = hsmm.score(idata, pd.DataFrame({"y": y, "lake": "c"}), model)

    def density(mu):
        return stats.norm.pdf(y, mu, 0.3**0.5).prod() * stats.norm.pdf(mu, 1, 2)

    assert found["c"] == pytest.approx(np.log(integrate.quad(density, 0, 7)[0]), abs=0.06)


@pytest.mark.slow
def test_families_and_priors_are_stored(tmp_path):
    options = {"emission": {"step": "weibull", "act": "categorical"}, "mean": {"step": "water"}}
    options["priors"] = {"step_mu": pm.Gamma.dist(2, 0.5), "step_shape": "Gamma(4, 2)", "alpha": 3}
    model = hsmm.build_model(walk(40), n_states=2, duration={1: "water"}, **options)
    idata = hsmm.sample(model, **BRIEF)
    hsmm.save_results(tmp_path, idata)
    opened = hsmm.load_results(tmp_path)
    point = model.initial_point()
    assert opened.model.compile_logp()(point) == pytest.approx(model.compile_logp()(point))
    assert hsmm.score(opened.idata, walk(30)).equals(hsmm.score(idata, walk(30)))


@pytest.mark.slow
def test_an_absorbing_state_is_found_and_kept():
    path = np.r_[PATH, np.full(40, 2)]
    y = np.random.default_rng(1).normal(np.array([4.0, 8, 0])[path], 0.7)  # the lowest comes last
    allowed = [[0, 1, 1], [1, 0, 1], [0, 0, 0]]
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", allowed_jumps=allowed)
    idata = hsmm.sample(model, **RUN)
    assert (hsmm.viterbi(idata) == path).mean() > 0.98
    assert (hsmm.forecast(idata, 200, max_draws=20)["states"] == 2).all()
    assert hsmm.summary(idata, max_draws=5).loc[("stays", "n_stays[2]"), "mean"] == 1
    assert hsmm.check(idata, max_draws=5).loc["distinct_states", "passed"]


@pytest.mark.slow
def test_one_state_wins_where_there_are_no_regimes():
    data = pd.DataFrame({"y": np.random.default_rng(2).normal(3, 2, 300)})
    options = {"y": "y", "sample_kwargs": {"draws": 300, "tune": 50, "chains": 2}}
    table, fits = hsmm.compare_n_states(data, [1], return_fits=True, random_seed=0, **options)
    early, late = data["y"][:240], data["y"][240:]
    plain = stats.norm.logpdf(late, early.mean(), early.std()).sum()
    assert table.loc[1, "held_out"] == pytest.approx(plain, abs=0.5)
    assert table.loc[1, "p_d"] == pytest.approx(2, abs=0.4)
    mu = hsmm.summary(fits[1][0]).loc[("emissions", "mu[0]")]
    assert mu["sd"] == pytest.approx(data["y"].sem(), rel=0.15)
    assert hsmm.check(fits[1][0])["passed"].all()


@pytest.mark.slow
@pytest.mark.compiled
def test_a_track_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hsmm, "plot_effects", lambda _: 1 / 0)
    walk(130)[:120].to_csv("track.csv")
    walk(130)[110:].to_csv("newer.csv")
    flags = "--emission step=gamma angle=vonmises act=categorical --states 2 --mean step=water "
    flags += "--state-names rest move --duration move=water --prior alpha=5 --censored step=:15 "
    flags += "--allowed-jumps rest:move move:rest --draws 100 --tune 150 --chains 1 --seed 0"
    assert main(["fit", "track.csv", *flags.split()]) == 0
    assert "could not be drawn" in capsys.readouterr().err
    assert Path("results/report.html").read_text("utf-8").count("could not be drawn") == 1
    states = pd.read_csv("results/states.csv")["best_path"]
    assert ((states == "move") == PATH).mean() > 0.98
    table = pd.read_csv("results/summary.csv", index_col="name")
    assert np.cos(table.loc["angle_mu[rest]", "mean"]) < -0.95
    assert table.index[table["table"] == "effects"].tolist() == ["percent_longer[move, water]"]

    assert main(["forecast", "results", "--horizon", "3", "--data", "newer.csv"]) == 0
    ahead = pd.read_csv("results/forecast/forecast.csv")
    walking = 0.1 + 0.8 * ahead["probability_move"]
    np.testing.assert_allclose(ahead["act_probability_walk"], walking, atol=0.15)
