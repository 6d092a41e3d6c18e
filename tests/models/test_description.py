import copy
import gc
import pickle

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_hsmm as hsmm
from animals import OPTIONS, fitted, invented, track, tracks
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.link import attach


def resilience(idata, model=None):
    return hsmm.exit_times(idata, model, {"a": 14.0})["mean"]


@pytest.mark.slow
def test_copies_of_a_model_read_frames_alike():
    idata, model = fitted()
    right = hsmm.score(idata, track("r"), model).item()
    observed = pm.observe(model, {"P": np.array([[0.0, 1], [1, 0]])})
    fixed = pm.do(model, {"P": np.array([[0.0, 1], [1, 0]])})
    for other in (model.copy(), cloudpickle.loads(cloudpickle.dumps(model)), observed, fixed):
        assert hsmm.score(idata, track("r"), other).item() == pytest.approx(right)


def test_a_fit_carries_its_model(tmp_path):
    idata, model = fitted()
    right = resilience(idata, model)
    idata.to_netcdf(tmp_path / "fit.nc")
    carried = [pickle.loads(pickle.dumps(idata)), copy.deepcopy(idata), idata.isel(chain=[1, 0])]
    for other in [*carried, az.from_netcdf(tmp_path / "fit.nc")]:
        pd.testing.assert_series_equal(resilience(other), right)


def test_any_number_of_fits_keep_their_own_models():
    fits = []
    for n in range(2, 20):
        with pm.Model() as model:
            stay = hsmm.ZeroTruncatedPoisson.dist(2.0)
            hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, shape=n)
        fits.append(invented(fitted()[1]))
        attach(fits[-1], model)
    del model
    gc.collect()
    assert [Fit(idata).n_steps for idata in fits] == list(range(2, 20))


def test_new_data_in_the_model_do_not_reach_an_old_fit():
    model = hsmm.build_model(tracks(), **OPTIONS)
    idata = invented(model)
    attach(idata, model)
    right = resilience(idata)
    pm.set_data({"X": 2 * model["X"].get_value()}, model)
    with pytest.warns(hsmm.FitWarning, match="been replaced"):
        pd.testing.assert_series_equal(resilience(idata), right)
    with pytest.raises(hsmm.UnsupportedModelError, match="`X` was changed"):
        hsmm.score(idata, track("r"), model)


@pytest.mark.slow
def test_draws_are_matched_by_label():
    idata, model = fitted()
    options = OPTIONS | {"standardize": True}
    reordered = options | {"duration": "I(b) + a", "state_names": ["move", "rest"]}
    other = hsmm.build_model(tracks(), **reordered)
    pd.testing.assert_series_equal(resilience(idata, other)[::-1], resilience(idata, model))
    assert (Fit(idata, other).paths == 1 - idata.posterior["states"].values).all()
    with pytest.raises(ValueError, match="`coef` labels"):
        resilience(idata, hsmm.build_model(tracks(), **options | {"duration": "a + I(b ** 2)"}))
    with pytest.raises(ValueError, match="standardised on other values"):
        resilience(idata, hsmm.build_model(tracks(p=40, q=30), **options))


@pytest.mark.slow
def test_new_rows_continue_the_sequence_that_they_name():
    """The reference is a model without covariates, built on all the rows at once."""
    options = OPTIONS | {"duration": "1"}
    model, whole = (hsmm.build_model(t, **options) for t in (tracks(), tracks(p=33, q=32)))
    idata = invented(model)
    new = pd.concat([track("q", 32)[30:], track("p", 33)[30:]])
    found = hsmm.state_probabilities(idata, model, new_data=new)
    rows = np.r_[:30, 33:63, 63:65, 30:33]
    np.testing.assert_allclose(found, hsmm.state_probabilities(idata, whole)[rows], atol=1e-9)

    alone = hsmm.build_model(track("p", 33), **options)
    pd.testing.assert_frame_equal(
        hsmm.next_state(idata, model, new_data=new[2:]), hsmm.next_state(idata, alone)
    )
    times = hsmm.forecast(idata, 2, model, new_data=new[2:]).indexes["time"]
    assert list(times) == list(track("p", 35)["when"][33:])
    for rows, message in [
        (new, "several sequences"),
        (track("r"), "no sequence of the fit"),
        (track("p", 40)[35:], "must start"),
        (track("p", 40)[25:], "must start"),
    ]:
        with pytest.raises(ValueError, match=message):
            hsmm.time_left(idata, model, new_data=rows)


@pytest.mark.slow
def test_no_new_rows_and_a_single_old_one():
    model = hsmm.build_model(track("p", 1), "y", n_states=2)
    idata = invented(model)
    right = hsmm.forecast(idata, 3, model, random_seed=0)
    assert list(right["time"]) == [1, 2, 3]
    assert hsmm.forecast(idata, 3, model, new_data=track("p")[:0], random_seed=0).equals(right)


@pytest.mark.parametrize("dtype", ["float64", "int16"])
def test_effects_heed_a_scaling_in_the_graph(dtype):
    raw = np.random.default_rng(0).integers(0, 20, (30, 1)).astype(dtype)
    with pm.Model() as model:
        X = pm.Data("X", raw)
        Z = (X - X.mean(axis=0)) / X.std(axis=0)
        rate = 30 * pm.math.exp(pm.math.dot(Z, pm.Normal("mu", shape=2)[None]))
        hsmm.SemiMarkovChain("states", 1 - np.eye(2), hsmm.ZeroTruncatedPoisson.dist(rate))
    idata = invented(fitted()[1], mu=[0.3, -0.2])
    effects = hsmm.summary(idata, model).loc["effects", "mean"]
    np.testing.assert_allclose(effects, 100 * np.expm1(np.array([0.3, -0.2]) / raw.std()), 1e-5)


def test_the_time_left_in_a_state_that_all_but_absorbs():
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedPoisson.dist(np.array([3, 1e9]))
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, [1.0, 0], shape=9)
        pm.Normal("y", pm.Normal("mu", shape=2)[states], observed=np.repeat([0, 30], [3, 6]))
    left = hsmm.time_left(invented(fitted()[1], mu=[0.0, 30]), model, max_draws=1, random_seed=0)
    expected = 1e9 + np.array([-1.645, 1.645]) * 1e9**0.5
    np.testing.assert_allclose(left.loc["overall", ["lower", "upper"]], expected, atol=3000)


def by_hand(data, wrap=lambda name, x: x, regression=None):
    """`a` lengthens the stays and, through a second design, steers the jumps."""
    X, Z = (hsmm.duration_design(data[["a"]], intercept=flag) for flag in (True, False))
    with pm.Model() as model:
        rate = pm.math.exp(pm.math.dot(wrap("X", X), pm.Normal("beta", shape=(2, 2)).T))
        odds = (1 - np.eye(3)) * pm.math.exp(pm.math.dot(wrap("Z", Z), [[0.0, 1, 2]]))[:, None]
        stay = hsmm.ZeroTruncatedPoisson.dist(rate[:, [0, 1, 1]])
        states = hsmm.SemiMarkovChain("states", odds / odds.sum(axis=2, keepdims=True), stay)
        mean = 50 + 3.0 * states + (0 if regression is None else regression)
        pm.Normal("y", mean, observed=pm.Data("readings", data["y"]))
    return model, X, Z


@pytest.mark.slow
def test_a_hand_written_model_reads_frames_through_every_design():
    data, idata = track("p", 33), invented(hsmm.build_model(track("p"), "y", "a", 2))
    (plain, X, Z), (named, *_) = by_hand(data[:30]), by_hand(data[:30], pm.Data)
    rows = {"readings": data["y"][30:], "X": X.future(data[30:]), "Z": Z.future(data[30:])}
    found = hsmm.state_probabilities(idata, plain, new_data=data[30:])
    np.testing.assert_allclose(found, hsmm.state_probabilities(idata, named, new_data=rows))
    rate = np.exp(1.8 - 0.5 * (14 - X.center["a"]) / X.scale["a"])
    assert resilience(idata, plain)[0] == pytest.approx(rate / -np.expm1(-rate))

    with pytest.warns(hsmm.FitWarning, match="held at its last"):
        other = by_hand(data[:30], regression=data["b"][:30].to_numpy())[0]
        hsmm.state_probabilities(idata, other, new_data=data[30:])
    attach(idata, plain)
    with pytest.raises(ValueError, match="standardised on other values"):
        resilience(idata, by_hand(data)[0])


def test_covariates_that_are_left_out_stay_at_their_mean():
    data = track("p").assign(b=np.arange(30) % 4 == 0, c=np.arange(30) ** 2)
    model = hsmm.build_model(data, "y", "a + b + c + I(c ** 2)", 2)
    idata, acting = invented(model), data[["a", "b", "c"]].astype(float).shift().bfill()
    means = acting.mean().to_dict()
    assert means["a"] == pytest.approx(hsmm.duration_design(data[["a"]]).center["a"])
    for conditions in [{"a": means["a"]}, {"c": means["c"]}, means]:
        pd.testing.assert_frame_equal(
            hsmm.exit_times(idata, model, conditions), hsmm.exit_times(idata, model)
        )
