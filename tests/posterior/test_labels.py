"""Which state is which, and which sequence. All series are simulated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_hsmm as hsmm
from animals import OPTIONS, invented, tracks
from lakes import QUIET
from pymc_hsmm._compat import group, with_groups
from pymc_hsmm.cli.main import main
from pymc_hsmm.columns.names import state_number
from pymc_hsmm.screening.ordering import state_order

SHORT = QUIET | {"chains": 2, "tune": 40, "draws": 20, "check": False}
FIXTURES = Path(__file__).parents[1] / "fixtures"


def windy(slopes):
    """Levels 0, 4, ... in turn; the wind before a stay multiplies its length by exp(slope)."""
    rng, path = np.random.default_rng(0), [0]
    wind = rng.normal(size=1200)
    while len(path) < 1200:
        state = (path[-1] + 1) % len(slopes)
        path += [state] * (1 + rng.poisson(9 * np.exp(slopes[state] * wind[len(path) - 1])))
    return pd.DataFrame({"y": rng.normal(4 * np.array(path[:1200])), "wind": wind})


def levels(idata):
    return (group(idata)["mu"].mean("draw").values / 4).round().tolist()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("role", "slopes", "method", "expected"),
    [
        ("duration", [0, -0.7], "gibbs", [1, 0]),
        ("duration", [0, 0, -0.7], "gibbs", [2, 0, 1]),
        ("duration", [0, -0.7, 0], "laplace", [1, 0, 2]),
    ],
)
def test_a_state_with_its_own_formula_finds_its_regime(role, slopes, method, expected):
    model = hsmm.build_model(windy(slopes), "y", n_states=len(slopes), **{role: {0: "wind"}})
    options = {"random_seed": 0, "chains": 2, "check": False} if method == "laplace" else SHORT
    with pytest.warns(hsmm.FitWarning) as said:
        idata = hsmm.sample(model, method=method, **options)
    assert any("another labelling" in str(x.message) for x in said)
    assert levels(idata) == [expected] * 2


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pymc_hsmm.FitWarning")
@pytest.mark.parametrize("slopes", [[-0.7, 0], [0, 0]])
def test_the_listed_order_stays_unless_another_is_far_better(slopes):
    model = hsmm.build_model(windy(slopes), "y", {0: "wind"}, 2)
    assert levels(hsmm.sample(model, **SHORT)) == [[0, 1]] * 2


@pytest.mark.mostly_slow
@pytest.mark.parametrize("draws", [20, "auto"])
@pytest.mark.parametrize("duration", ["1", {0: "wind"}], ids=["alike", "unlike"])
@pytest.mark.filterwarnings("ignore::pymc_hsmm.FitWarning")
def test_initvals_decide_the_labels(duration, draws):
    model = hsmm.build_model(windy([-0.7, 0])[:300], "y", duration, 2)
    options = SHORT | {"draws": draws, "max_draws": 20 if draws == "auto" else None}
    assert (
        levels(hsmm.sample(model, initvals={"mu": np.array([4.0, 0])}, **options)) == [[1, 0]] * 2
    )


@pytest.mark.parametrize(
    ("means", "sds", "expected"),
    [
        ([0.0003, -0.0005], [0.008, 0.03], [0, 1]),
        ([-0.0005, 0.0003], [0.03, 0.008], [1, 0]),
        ([5, 0, 0.1], [0.2, 3, 1], [2, 1, 0]),
        ([1, 0, 500], [0.1, 0.3, 100], [1, 0, 2]),
        ([0.6, 0], [1, 2], [1, 0]),
    ],
)
def test_states_rise_with_their_level_and_else_with_their_spread(means, sds, expected):
    path = np.repeat(np.arange(len(means)), 2000)
    y = np.random.default_rng(0).normal(np.take(means, path), np.take(sds, path))
    for unit, offset in [(1, 0), (1e-6, 0), (1e6, 1e9)]:
        order, separated = state_order([unit * y + offset], np.eye(len(means))[path].T)
        assert order.tolist() == expected and separated


def test_a_later_column_orders_what_the_first_cannot():
    path, rng = np.repeat([0, 1], 500), np.random.default_rng(0)
    noise, signal, weights = rng.normal(size=1000), rng.normal(-3 * path), np.eye(2)[path].T
    assert not state_order([noise], weights)[1]
    order, separated = state_order([noise, signal], weights)
    assert order.tolist() == [1, 0] and separated


@pytest.mark.slow
def test_calm_and_wild_get_their_own_names():
    path, noise = np.arange(400) // 25 % 2, np.random.default_rng(0).normal(size=400)
    noise -= pd.Series(noise).groupby(path).transform("mean").to_numpy()
    data = pd.DataFrame({"y": np.where(path, -0.0005 + 0.03 * noise, 0.0003 + 0.008 * noise)})
    model = hsmm.build_model(data, "y", n_states=2, state_names=["calm", "wild"])
    sds = np.sqrt(group(hsmm.sample(model, **SHORT))["sigma2"].mean("draw"))
    np.testing.assert_allclose(sds, [[0.008, 0.03]] * 2, rtol=0.2)


@pytest.mark.parametrize(
    ("states", "labels", "expected"),
    [
        (["1", "2", "3"], [1, 2.0, "3", 0], [0, 1, 2, None]),
        ([1, 2, 3], [1, "2", 3.0, 0], [0, 1, 2, None]),
        ([2, 1, 0], [0, 2], [2, 0]),
        ([10, 20, 30], [0, 20, 2, 3], [0, 1, 2, None]),
        (["low", "high"], ["high", 0, "1", 0.5, "nan"], [1, 0, 1, None, None]),
    ],
)
def test_a_label_is_a_name_before_it_is_a_place(states, labels, expected):
    assert [state_number(label, states) for label in labels] == expected


def test_known_states_that_may_count_from_one_are_doubted():
    data = windy([0, 0, 0])[:20].assign(seen=[1, 2, *[np.nan] * 18])
    with pytest.warns(hsmm.FitWarning, match="count from 0, so 1 is read as 'walk'"):
        hsmm.build_model(data, "y", known_states="seen", state_names=["rest", "walk", "run"])


def test_format_2_keeps_the_numbering_and_the_limits_that_it_was_fitted_with():
    """Written by the release of format 2, from simulated rows. Never rewrite it."""
    with pytest.warns(hsmm.FitWarning, match="opens as it was fitted"):
        idata, model, data, _ = hsmm.load_results(FIXTURES / "format_2_numbered")
    known = data["seen"].notna().to_numpy()
    assert hsmm.viterbi(idata).values[known].tolist() == data["seen"][known].tolist()
    assert model.coords["beta_term"][-1] == "3, intercept" and "2, x" in model.coords["beta_term"]


def test_format_3_opens_whole(tmp_path):
    """The fixture is simulated. Never rewrite it: it stands for what users have stored."""
    idata, _, data, settings = hsmm.load_results(FIXTURES / "format_3")
    known = data["seen"].notna().to_numpy()
    assert settings["format"] == 3
    found = hsmm.viterbi(idata)["state_name"].values[known]
    assert found.tolist() == data["seen"][known].astype(int).astype(str).tolist()
    path = shutil.copytree(FIXTURES / "format_3", tmp_path / "copy") / "settings.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"sha256": {}}))
    with pytest.raises(ValueError, match="damaged"):
        hsmm.load_results(path.parent)


def test_a_forbidden_first_state_keeps_the_conjugate_step():
    model = hsmm.build_model(windy([0, 0, 0])[:40], "y", priors={"init": "Dirichlet([1, 0, 3])"})
    [step] = [x for x in hsmm.plan(model).steps if isinstance(x, hsmm.TransitionStep)]
    point = model.initial_point(0) | {"states": np.repeat([2, 0], 20).astype("int16")}
    init = model.compile_fn(
        model.replace_rvs_by_values([model["init"]])[0],
        on_unused_input="ignore",
        inputs=model.value_vars,
    )
    step.rng = np.random.default_rng(0)
    draws = np.array([init(step.step(point)[0]) for _ in range(1000)])
    assert (draws[:, 1] == 0).all()
    np.testing.assert_allclose(draws.mean(axis=0), [0.2, 0, 0.8], atol=0.02)


def test_priors_that_are_no_distribution_are_refused_by_name():
    data = windy([0, 0, 0])[:40]
    for name, prior in [("init", "Dirichlet([1, -1, 1])"), ("mu", "Normal(0, -1)")]:
        with pytest.raises(ValueError, match=f"prior of `{name}` has an invalid parameter"):
            hsmm.build_model(data, "y", priors={name: prior})
    with pm.Model(), pytest.raises(ValueError, match="`init` has another"):
        stay, init = hsmm.ZeroTruncatedPoisson.dist(3.0), pm.Dirichlet("init", [1, 0])
        hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, init, shape=5)


@pytest.mark.parametrize("column", ["sequence", "state", "time"])
def test_a_label_never_overwrites_what_a_result_has_already(column):
    data = tracks().rename(columns={"animal": column})
    model = hsmm.build_model(data, **OPTIONS | {"sequence": column})
    chances = hsmm.state_probabilities(invented(model), model)
    assert chances[f"{column}_label"].values.tolist() == data[column].tolist()
    assert chances["sequence"].values.tolist() == [0] * 30 + [1] * 30
    stays = hsmm.segments(invented(model), model)
    own = stays[column if column == "time" else f"{column}_label"]
    assert own.tolist() == np.array(["p", "q"])[stays["sequence"]].tolist()


@pytest.mark.slow
def test_the_files_of_a_fit_that_was_split_at_gaps_name_its_animals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracks(p=60, q=30).drop(range(25, 35)).to_csv("tracks.csv", index=False)
    flags = "--y y --states 2 --sequence animal --split-gap 5 --draws 10 --tune 10 --chains 1"
    assert main(["fit", "tracks.csv", *flags.split(), "--seed", "0"]) == 0
    assert main(["forecast", "results", "--horizon", "2"]) == 0
    states, stays = (pd.read_csv(f"results/{name}.csv") for name in ("states", "stays"))
    expected = {(0, "p"): 25, (1, "p"): 25, (2, "q"): 30}
    assert states.groupby(["sequence", "animal"]).size().to_dict() == expected
    assert stays.groupby(["sequence", "animal"])["length"].sum().to_dict() == expected
    assert pd.read_csv("results/forecast/forecast.csv")["animal"].tolist() == ["q", "q"]


def two_lakes(link):
    """The lake with the lower baseline is mostly in the higher state."""
    rng, lakes = np.random.default_rng(0), []
    for name, baseline, share in [("clear", 0, 0.8), ("green", 3, 0.2)]:
        truth = (np.arange(200) % 25 < 25 * share).astype(int)
        y = link(baseline + truth + rng.normal(0, 0.1, 200))
        lakes.append(pd.DataFrame({"lake": name, "y": y, "truth": truth}))
    data = pd.concat(lakes, ignore_index=True)
    return data.assign(y=data["y"].mask(data.index % 37 == 5))


def baselines_by_hand(data):
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedNegativeBinomial.dist(12.0, 2.0)
        states = hsmm.SemiMarkovChain("states", [[0, 1], [1, 0]], stay, lengths=[200, 200])
        mu, offset = pm.Normal("mu", 0, 5, shape=2), pm.Normal("offset", 0, 5)
        is_green = (data["lake"] == "green").to_numpy(int)
        baseline = pm.math.stack([0, offset])[is_green]
        pm.Normal("y", mu[states] + baseline, 0.1, observed=data["y"].to_numpy())
    return model


@pytest.mark.mostly_slow
@pytest.mark.parametrize("emission", ["by hand", "normal", "restarting_ar1", "gamma", "student"])
def test_states_are_ordered_without_the_baselines_of_their_lakes(emission):
    data = two_lakes(np.exp if emission == "gamma" else np.array)
    if emission == "by hand":
        model = baselines_by_hand(data)
    else:
        options = {"sequence": "lake", "mean": "C(lake)", "tied": ["slope"], "emission": emission}
        model = hsmm.build_model(data, "y", n_states=2, **options)
    point = {rv.name: pm.draw(rv, random_seed=0) for rv in model.free_RVs}
    [slope] = (name for name in point if name.startswith(("slope", "offset")))
    point[slope] = np.full(point[slope].shape, 3.0 if emission == "by hand" else 1.5)
    levels = {"by hand": [0.0, 1.0], "gamma": np.exp([1.5, 2.5])}.get(emission, [1.5, 2.5])
    for order in ([0, 1], [1, 0]):
        point |= {"mu": np.array(levels)[order], "states": np.array(order)[data["truth"]]}
        dims = {name: list(own) for name, own in model.named_vars_to_dims.items()}
        prior = {name: np.asarray(x)[None] for name, x in point.items()}
        draws = group(pm.to_inference_data(prior=prior, model=model, dims=dims), "prior")
        found = group(hsmm.relabel(with_groups(None, posterior=draws), model))
        np.testing.assert_allclose(found["mu"].values.ravel(), levels)
        np.testing.assert_array_equal(found["states"].values.ravel(), data["truth"])
