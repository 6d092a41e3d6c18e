"""Mean stays, effects and conditions, where a closed form or the truth is known."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_hsmm as hsmm
from animals import invented, track
from fixed import CHAIN, NOTHING
from pymc_hsmm._compat import group, with_groups

GEOMETRIC = {key: CHAIN[key] for key in ("init", "P")} | {"mu": [0, 99], "sigma2": 1}


@pytest.mark.parametrize("left_censored", [False, True])
def test_short_sequences_give_the_mean_of_whole_stays(left_censored):
    """Simulated: 300 runs of 30 steps, of stays that last 25 on average and are seen for 15."""
    rng, runs = np.random.default_rng(0), []
    for run in range(300):
        lengths = 1 + rng.poisson(24, 20)
        path = np.repeat(np.arange(20) % 2, lengths)[rng.integers(200, 250) * left_censored :][:30]
        runs.append(pd.DataFrame({"y": 99 * path + rng.normal(size=30), "run": run}))
    priors = GEOMETRIC | {"beta": np.log(25)}
    options = {"sequence": "run", "left_censored": left_censored}
    model = hsmm.build_model(pd.concat(runs), "y", "1", 2, "poisson", priors, **options)
    rows = hsmm.summary(NOTHING, model).loc["stays"].loc[["mean_length[0]", "mean_length[1]"]]
    np.testing.assert_allclose(rows["mean"], 25, atol=0.7)
    assert rows["note"].str.contains("cut off by the end").all()
    assert ("left_censored=True" in rows["note"].iloc[0]) != left_censored


def test_a_stay_that_never_ends_has_no_mean_length():
    data = pd.DataFrame({"y": np.repeat([0, 99], 10) + np.arange(20) / 20})
    priors = GEOMETRIC | {"P": [[0, 1], [0, 0]], "beta": 2.0}
    model = hsmm.build_model(data, "y", "1", 2, "geometric", priors, allowed_jumps=[[0, 1], [0, 0]])
    stays = hsmm.summary(NOTHING, model).loc["stays", "mean"]
    assert stays[["mean_length[0]", "mean_length[1]"]].tolist() == [10, np.inf]


@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
def test_an_effect_says_the_same_in_any_unit(unit):
    data = track("p").assign(a=lambda x: unit * x["a"] / x["a"].std())
    model = hsmm.build_model(data, "y", "a", 2)
    posterior = group(invented(model)).isel(draw=[0] * 200).assign_coords(draw=range(200))
    slopes = stats.norm.ppf((np.arange(200) + 0.5) / 200, -0.22, 0.1)
    posterior["beta"].loc[{"coef": "a"}] = slopes[None, :, None]
    row = hsmm.summary(with_groups(None, posterior=posterior), model).loc["effects"].iloc[0]
    assert row["lower"] <= row["mean"] <= row["upper"] < 0 and row["excludes_zero"]
    assert "% shorter" in row["note"]
    sd = np.sqrt(29 / 30)  # of the standardised column
    design = hsmm.duration_design(data[["a"]])
    middle = (data["a"].mean() - design.center["a"]) / design.scale["a"]
    rates = np.exp(1.8 - 0.22 * (middle + np.array([-sd, sd]) / 2))
    low, high = rates / (1 - (1 + rates / 3) ** -3)
    per_sd = np.log(high / low) / sd
    if unit < 1:  # per sd, as one unit is far beyond the data
        said = float(row["note"].split()[2].rstrip("%"))
        assert said == pytest.approx(-100 * np.expm1(per_sd * sd), abs=0.2)
    else:
        per_unit = per_sd / design.scale["a"]
        assert np.log1p(row["mean"] / 100) == pytest.approx(per_unit, rel=0.01)


def written_by_hand(frame):
    """Geometric stays of mean 1 + exp(log rate): in a sum of `a`, the square of `b`, and a site."""
    design = hsmm.duration_design(frame[["a"]], window=3, summary="sum", standardize=False)
    with pm.Model() as model:
        b, site = pm.Data("b", frame["b"].to_numpy()), pm.Data("site", np.arange(30) // 15)
        log_rate = pt.dot(design, pm.Normal("w", shape=2)) + b**2 + pt.constant([0, 0.5])[site]
        stay = pm.Geometric.dist(1 / (1 + pt.exp(log_rate))[:, None])
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay)
        pm.Normal("y", 50 + 3 * states + pm.Data("light", np.ones(30)), observed=frame["y"])
    weights = xr.DataArray([[[0.3, 0.02]]], {"chain": [0], "draw": [0]}, ["chain", "draw", "i"])
    return with_groups(None, posterior=weights.to_dataset(name="w")), model


def test_conditions_name_any_covariate_of_a_model_written_by_hand():
    frame = track("p")
    idata, model = written_by_hand(frame)
    means = {"a": frame["a"].shift().bfill().mean(), "b": frame["b"].mean()}  # only `a` is lagged
    for given in [{"site": 0}, {"site": 1, "a": 7}, {"site": 0, "b": 1.2, "light": 5}]:
        held = means | given
        rate = np.exp(0.3 + 0.02 * 3 * held["a"] + held["b"] ** 2 + 0.5 * held["site"])
        np.testing.assert_allclose(hsmm.exit_times(idata, model, given)["mean"], 1 + rate)
    with pytest.raises(ValueError, match=r"no covariate 'wind'; it has .*'a'.*'light', 'site'"):
        hsmm.exit_times(idata, model, {"wind": 1})
    with pytest.raises(ValueError, match=r"'site' is 2, not one of \[0, 1\]"):
        hsmm.exit_times(idata, model, {"site": 2})


def test_a_term_without_a_value_at_the_mean_asks_for_its_condition():
    # The first row acts twice and the last never, so their values must balance too.
    data = track("p").assign(a=np.r_[1.0, np.resize([-2, 2], 26), -1, -1, 1])
    model = hsmm.build_model(data, "y", "log(abs(a))", 2)
    with pytest.raises(hsmm.UnsupportedModelError, match="name that covariate in `conditions`"):
        hsmm.exit_times(invented(model), model)
    assert np.isfinite(hsmm.exit_times(invented(model), model, {"a": 2})).all(axis=None)


@pytest.mark.parametrize(
    ("symbolic", "plain"),
    [
        (lambda z: pt.special.softmax(z, axis=-1), special.softmax),
        (lambda z: -pt.special.log_softmax(z, axis=-1), lambda z: -special.log_softmax(z)),
        (lambda z: pt.einsum("tk,kj->tj", z**2, np.eye(2)), np.square),
    ],
)
def test_packed_operations_on_a_constant_design_take_other_covariates(symbolic, plain):
    frame, beta = track("p"), np.array([[1, 0.5], [0.2, -1]])
    design = hsmm.duration_design(frame[["a"]], standardize=False)
    with pm.Model() as model:
        stay = pm.Geometric.dist(1 / (1 + symbolic(pt.dot(design, beta.T))))
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay)
        pm.Normal("y", 50 + 3 * states, observed=frame["y"])
    found = hsmm.exit_times(NOTHING, model, {"a": 2})["mean"]
    np.testing.assert_allclose(found, 1 + plain(beta @ [1, 2]))


def test_the_effect_of_a_level_is_its_contrast_with_the_reference():
    """The mean of a short Poisson stay is far from proportional to its rate."""
    lakes = np.repeat(["Paul", "Peter", "Tuesday"], [20, 30, 50])
    data = pd.DataFrame(
        {"y": 99.0 * (np.arange(100) // 5 % 2) + np.arange(100) / 99, "lake": lakes}
    )
    priors = GEOMETRIC | {"beta": np.array([[0.2, 1.0, -0.4], [1.0, -0.5, 0.3]])}
    model = hsmm.build_model(data, "y", "C(lake)", 2, "poisson", priors, sequence="lake")
    dummies = pd.get_dummies(data["lake"], dtype=float).iloc[:, 1:]
    rows = ((dummies - dummies.mean()) / dummies.std()).iloc[[0, 20, 50]].to_numpy()
    rates = np.exp(priors["beta"][:, :1] + priors["beta"][:, 1:] @ rows.T)
    means = rates / -np.expm1(-rates)
    effects = hsmm.summary(NOTHING, model).loc["effects", "mean"]
    for state in range(2):
        for place, lake in [(1, "Peter"), (2, "Tuesday")]:
            expected = 100 * (means[state, place] / means[state, 0] - 1)
            assert effects[f"percent_longer[{state}, C(lake)[T.{lake}]]"] == pytest.approx(expected)
