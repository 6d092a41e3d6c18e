"""New sequences and new groups, against enumeration and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hsmm as hsmm
from oracles import Reference, zero_truncated
from pymc_hsmm._compat import with_groups

MU, SPREAD, RATE = np.array([0.0, 2.0]), 1.5, 3.0
LAKES, OFFSETS = ["Paul", "Peter", "Tuesday"], np.array([0.4, -1.0, 2.0])
DATA = pd.DataFrame({"lake": np.repeat(LAKES, 4), "y": np.tile([0.1, -0.2, 2.2, 1.7], 3)})
DATA["y"] += np.repeat(OFFSETS, 4)
NEW = np.array([3.1, 2.7, 4.9, 5.2, 3.3])
SWAP = 1 - np.eye(2)


def reference(y, means, lengths=()):
    table = stats.norm.logpdf(np.asarray(y)[:, None], means, 0.5)
    return Reference(table, [0.5, 0.5], SWAP, zero_truncated([[RATE] * 2]), lengths, support=60)


def repeated(model, n, **values):
    dims = {name: ("chain", "draw", *model.named_vars_to_dims.get(name, ())) for name in values}
    arrays = {name: (dims[name], [[x] * n]) for name, x in values.items()}
    coords = {d: list(model.coords[d]) for own in dims.values() for d in own[2:]}
    return with_groups(
        None, posterior=xr.Dataset(arrays, coords | {"chain": [0], "draw": range(n)})
    )


def by_hand(n_draws=1, named=True, effect=None):
    with pm.Model(coords={"lake": LAKES}) as model:
        index = np.repeat([0, 1, 2], 4)
        index = pm.Data("lake_index", index) if named else index
        offset = SPREAD * pm.Normal("z", dims="lake") if effect is None else effect()
        stay = hsmm.ZeroTruncatedPoisson.dist(RATE)
        states = hsmm.SemiMarkovChain("states", SWAP, stay, lengths=[4, 4, 4])
        pm.Normal("y", 2.0 * states + offset[index], 0.5, observed=DATA["y"].to_numpy())
    return repeated(
        model, n_draws, z=(OFFSETS - (effect is not None) * OFFSETS.mean()) / SPREAD
    ), model


def ready_made(n_draws=1, **options):
    priors = {"mu": MU, "sigma2": 0.25, "beta": np.log(RATE), "init": [0.5, 0.5], "P": SWAP}
    priors |= {"mu_spread": SPREAD, "beta_spread": 1e-9}
    model = hsmm.build_model(DATA, "y", "1", 2, "poisson", priors, group="lake", **options)
    values = {"mu_group": MU + OFFSETS[:, None], "beta_z": np.zeros((3, 2, 1))}
    return repeated(model, n_draws, **values), model


def by_quadrature(y, means, log_weights, lengths=()):
    """Return the log density of the readings, and the chance of state 1, over a grid of means."""
    paths, prior = reference(0 * y, np.zeros(2), lengths).enumerate()
    prior -= logsumexp(prior)
    joint = stats.norm.logpdf(y, means[:, paths], 0.5).sum(axis=-1) + prior + log_weights[:, None]
    return logsumexp(joint), softmax(logsumexp(joint, axis=0)) @ paths


def shared_offset(y, lengths=()):
    grid = np.linspace(-9, 9, 721)
    return by_quadrature(
        y, MU + grid[:, None], stats.norm.logpdf(grid, 0, SPREAD) + np.log(0.025), lengths
    )


@pytest.mark.parametrize("named", [True, False])
def test_a_new_groups_effect_is_drawn_given_its_readings(named):
    (idata, model), new = by_hand(200, named), pd.DataFrame({"lake": "Mendota", "y": NEW})
    score, chances = shared_offset(NEW)
    found = hsmm.state_probabilities(idata, model, new_data=new)
    np.testing.assert_allclose(found[12:, 1], chances, atol=0.03)
    assert found["lake"].values.tolist() == [*DATA["lake"], *new["lake"]]
    assert found["sequence"].values[-1] == 3
    assert hsmm.score(idata, new, model, max_draws=20)["Mendota"] == pytest.approx(score, abs=0.05)
    assert hsmm.viterbi(idata, model, new_data=new).values[12:].tolist() == [0, 0, 1, 1, 0]


@pytest.mark.slow
def test_both_readings_of_a_group_that_never_switches_count():
    """It may be low with a high offset or high with a low one, and its sequences share that."""
    (idata, model), y = by_hand(400), np.array([1.5, 1.2, 1.6, 1.4, 1.3])
    new = {"y": y, "lake_index": [7] * 5}
    found = hsmm.state_probabilities(idata, model, new_data=new, lengths=[3, 2])
    chances = shared_offset(y, (3, 2))[1]
    assert 0.3 < chances.mean() < 0.7
    np.testing.assert_allclose(found[12:, 1], chances, atol=0.08)


@pytest.mark.slow
def test_a_ready_made_group_has_a_level_for_each_state():
    (idata, model), new = ready_made(300), pd.DataFrame({"lake": "Mendota", "y": NEW})
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 8, 81)] * 2), axis=-1).reshape(-1, 2)
    weights = stats.norm.logpdf(grid, 0, SPREAD).sum(axis=1) + 2 * np.log(0.2)
    score, chances = by_quadrature(NEW, MU + grid, weights)
    found = hsmm.state_probabilities(idata, model, new_data=new)
    np.testing.assert_allclose(found[12:, 1], chances, atol=0.08)
    assert hsmm.score(idata, new, model, max_draws=20)["Mendota"] == pytest.approx(score, abs=0.1)


def test_new_rows_come_last_in_the_order_given():
    data = DATA.assign(time=np.tile(np.arange(4), 3))
    priors = {"mu": MU, "sigma2": 0.25, "beta": np.log(RATE), "init": [0.5, 0.5], "P": SWAP}
    model = hsmm.build_model(data, "y", "1", 2, "poisson", priors, sequence="lake", time="time")
    labels, times = ["b", "Paul", "a", "b", "Paul", "a", "b"], [7, 4, 0, 8, 5, 1, 9]
    new = pd.DataFrame({"lake": labels, "time": times, "y": [0.8, 1.2, 2, 1.1, 0.3, 0.9, 1.5]})
    whole, idata = pd.concat([data, new], ignore_index=True), repeated(model, 1, unused=0.0)
    chances = hsmm.state_probabilities(idata, model, new_data=new)
    best = hsmm.viterbi(idata, model, new_data=new)
    stays = hsmm.segments(idata, model, new_data=new)
    for result in (chances, best):
        assert result["lake"].values.tolist() == whole["lake"].tolist()
        assert result["time"].values.tolist() == whole["time"].tolist()
        assert result["sequence"].values[12:].tolist() == [3, 0, 4, 3, 0, 4, 3]
    for _, rows in whole.groupby("lake"):
        own = reference(rows["y"], MU)
        paths, joint = own.enumerate()
        np.testing.assert_allclose(chances[rows.index], own.marginals(), atol=1e-10)
        assert best.values[rows.index].tolist() == paths[joint.argmax()].tolist()
    assert stays.groupby("lake")["length"].sum().to_dict() == whole["lake"].value_counts().to_dict()
    assert stays["start_step"].is_monotonic_increasing
    starts = whole.loc[stays["start_step"]]
    assert (
        starts[["lake", "time"]].to_numpy().tolist() == stays[["lake", "start"]].to_numpy().tolist()
    )


@pytest.mark.parametrize("make", [by_hand, ready_made])
def test_a_new_sequence_of_a_fitted_group_keeps_that_groups_effects(make):
    (idata, model), new = make(), pd.DataFrame({"lake": "Peter", "y": NEW - 3})
    found = hsmm.state_probabilities(idata, model, new_data=new, lengths=[2, 3])
    expected = reference(NEW - 3, MU + OFFSETS[1], (2, 3)).marginals()
    np.testing.assert_allclose(found[12:], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("effect", "words"),
    [
        (lambda: pm.ZeroSumNormal("z", dims="lake"), "depend on each other"),
        (lambda: pm.Normal("z", np.arange(3.0), dims="lake"), "covariates or priors of their own"),
        (lambda: pm.Normal("z", dims="lake") + np.arange(3.0), "covariates or priors of their own"),
    ],
)
def test_groups_that_are_no_population_are_refused(effect, words):
    idata, model = by_hand(effect=effect)
    with pytest.raises(hsmm.UnsupportedModelError, match=words):
        hsmm.viterbi(idata, model, new_data=pd.DataFrame({"lake": "Mendota", "y": NEW}))


def test_a_misspelt_label_or_a_bare_length_is_named():
    idata, model = ready_made()
    new = pd.DataFrame({"y": [0.1, 2.0], "Lake": "Crampton"})
    with pytest.raises(ValueError, match="Did you mean 'Lake'"):
        hsmm.viterbi(idata, model, new_data=new)
    with pytest.raises(ValueError, match="need a column 'lake'"):
        hsmm.viterbi(idata, model, new_data=new[["y"]], lengths=[2])
    with pytest.raises(ValueError, match=r"a list, as in \[2\]"):
        hsmm.viterbi(idata, model, new_data=new, lengths=2)
    with pytest.raises(ValueError, match="takes one column"):
        hsmm.build_model(DATA, "y", group=["lake", "y"])


def test_conditions_that_name_two_groups_are_refused():
    with pm.Model(coords={"lake": LAKES}) as model:
        rate = pm.LogNormal("rate", dims="lake")[pm.Data("index", np.repeat([0, 1, 2], 4)), None]
        stay = hsmm.ZeroTruncatedPoisson.dist(rate)
        states = hsmm.SemiMarkovChain("states", SWAP, stay, lengths=[4, 4, 4])
        pm.Normal("y", 2.0 * states, 0.5, observed=DATA["y"].to_numpy())
    idata = repeated(model, 1, rate=[2.0, 3.0, 4.0])
    with pytest.raises(ValueError, match="contradict"):
        hsmm.exit_times(idata, model, {"lake": LAKES[1], "index": 0})
    with pytest.warns(hsmm.FitWarning, match=f"for the lake {LAKES[2]!r}"):
        hsmm.exit_times(idata, model)


def test_a_baseline_for_each_sequence_has_none_for_a_new_one():
    priors = {"mu": MU, "sigma2": 1, "beta": 1, "init": [0.5, 0.5], "P": SWAP, "slope": 0}
    model = hsmm.build_model(DATA, "y", "1", 2, "poisson", priors, sequence="lake", mean="C(lake)")
    idata = repeated(model, 1, unused=0.0)
    with pytest.raises(ValueError, match=r"none for 'Mendota'\. Fit with `group`"):
        hsmm.viterbi(idata, model, new_data=pd.DataFrame({"lake": "Mendota", "y": NEW}))
    with pytest.raises(ValueError, match="needs `new_data`"):
        hsmm.segments(idata, model, lengths=[3])
