"""Shares of time, jumps and mean stays under conditions. `odd.functions` has the general trials."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_hsmm as hsmm
from pymc_hsmm._compat import with_groups
from pymc_hsmm.posterior.long_run import limiting_shares

LAKES, WIND = ["Paul", "Peter"], np.linspace(0, 10, 40)
LEVELS = np.log([[[4.0, 6, 9], [12, 5, 3]], [[5.0, 6, 8], [10, 7, 3]]])  # (draw, lake, state)
P = np.array([[0, 0.5, 0.5], [0.2, 0, 0.8], [0.9, 0.1, 0]])


@pytest.fixture(scope="module")
def lakes():
    """By hand: the wind is a plain vector, and is scaled inside the graph."""
    with pm.Model(coords={"lake": LAKES, "state": ["a", "b", "c"]}) as model:
        wind, lake = (pm.Data("wind", WIND) - 5) / 2, np.repeat([0, 1], 20)
        level = pm.Normal("level", dims=("lake", "state"))
        weights = P * pt.exp(
            pm.Data("rain", WIND[::-1].copy())[:, None, None] * np.array([0, 0, 0.1])
        )
        stay = pm.Geometric.dist(pt.exp(-level[lake] + 0.1 * wind[:, None]))
        jumps = weights / weights.sum(axis=-1, keepdims=True)
        states = hsmm.SemiMarkovChain("states", jumps, stay, lengths=[20, 20])
        pm.Normal("y", 9.0 * states, observed=np.repeat([0.0, 9, 18, 0, 9], [5, 15, 10, 4, 6]))
    coords = {"chain": [0], "draw": [0, 1], "lake": LAKES, "state": ["a", "b", "c"]}
    return with_groups(
        None, posterior=xr.DataArray([LEVELS], coords).to_dataset(name="level")
    ), model


def jumps_at(rain):
    weights = P * np.exp(rain * np.array([0, 0, 0.1]))
    return weights / weights.sum(axis=1, keepdims=True)


def test_a_contrast_is_a_subtraction(lakes):
    paul, peter = (hsmm.exit_times(*lakes, {"lake": x, "wind": 7}, draws=True) for x in LAKES)
    assert paul.dims == ("chain", "draw", "state")
    expected = np.exp(LEVELS - 0.1)
    np.testing.assert_allclose((peter - paul)[0], expected[:, 1] - expected[:, 0])
    cases = pd.DataFrame({"lake": LAKES, "wind": 7}, pd.Index(["x", "y"], name="case"))
    both = hsmm.exit_times(*lakes, cases, draws=True)
    np.testing.assert_allclose(both.sel(case="y"), peter)
    np.testing.assert_allclose(
        hsmm.exit_times(*lakes, cases).loc["y", "mean"], peter[0].mean("draw")
    )


def test_long_run_shares_are_those_of_a_long_simulation(lakes):
    rng, state, time = np.random.default_rng(0), 0, np.zeros(3)
    means, jumps = np.exp(LEVELS[0, 1] + 0.2), jumps_at(8)
    for _ in range(40_000):
        time[state] += rng.geometric(1 / means[state])
        state = (rng.random() > jumps[state].cumsum()).sum()
    conditions = {"lake": "Peter", "wind": 1, "rain": 8}
    found = hsmm.long_run_shares(*lakes, conditions, draws=True)
    np.testing.assert_allclose(found[0, 0], time / time.sum(), atol=0.01)
    table = hsmm.jump_probabilities(*lakes, conditions)["mean"].unstack()
    np.testing.assert_allclose(table, jumps)


def test_shares_of_cycles_and_of_states_that_are_never_left():
    cycle = limiting_shares(np.eye(3)[0], np.roll(np.eye(3), 1, axis=1), np.array([1.0, 3, 4]))
    np.testing.assert_allclose(cycle, [1 / 8, 3 / 8, 4 / 8])
    forked = np.array([[0, 0.3, 0.7, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    found = limiting_shares(np.eye(4)[0], forked, np.array([5, np.inf, 2, 6]))
    np.testing.assert_allclose(found, [0, 0.3, 0.7 / 4, 0.7 * 3 / 4], atol=1e-12)


def test_time_in_states_carries_the_groups_labels(lakes):
    table = hsmm.time_in_states(*lakes)
    assert table.index.names == ["lake", "state"]
    np.testing.assert_allclose(table["mean"], [0.25, 0.75, 0, 0.2, 0.3, 0.5])
    assert table["n_stays"].tolist() == [1, 1, 0, 1, 1, 1]
    shares = hsmm.time_in_states(*lakes, draws=True)
    np.testing.assert_allclose(shares.sel(lake="Peter", state="c"), 0.5)


@pytest.mark.filterwarnings("ignore:.*is an index of categories")
def test_a_plain_vector_has_its_effect_in_its_own_units(lakes):
    effects = hsmm.summary(*lakes).loc["effects"]
    assert effects["term"].tolist() == ["wind"] * 3
    np.testing.assert_allclose(effects["mean"], 100 * np.expm1(-0.05))


def test_the_plots_draw_the_answers(lakes):
    [ax] = hsmm.plot_long_run_shares(*lakes, "wind", conditions={"lake": "Paul"})
    winds, shares = ax.lines[2].get_data()
    expected = hsmm.long_run_shares(*lakes, pd.DataFrame({"wind": winds, "lake": "Paul"}))
    np.testing.assert_allclose(shares, expected["mean"].xs("c", level="state"))
    axes = hsmm.plot_jump_probabilities(*lakes)
    assert [line.get_label() for line in axes[1].lines] == ["a", "c"]
    rains, chances = axes[1].lines[1].get_data()
    np.testing.assert_allclose(chances, [jumps_at(x)[1, 2] for x in rains])
    plt.close("all")


@pytest.mark.parametrize("function", ["exit_times", "jump_probabilities", "long_run_shares"])
@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        ({"lake": "Mendota"}, r"not one of \['Paul', 'Peter'\]"),
        ({"wnid": 3}, "Did you mean 'wind'"),
        ({"wind": [1, 2]}, "give a DataFrame"),
        ([3], "must be a dict"),
        (pd.DataFrame(), "no rows"),
    ],
)
def test_bad_conditions_are_named(lakes, function, conditions, words):
    with pytest.raises((ValueError, TypeError), match=words):
        getattr(hsmm, function)(*lakes, conditions)
