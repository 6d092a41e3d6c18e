"""Tied and partly fixed parameters: their density, steps, labels and storage."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_hsmm as hsmm
import regimes
from pymc_hsmm._compat import with_groups
from pymc_hsmm.graph.chain_model import ChainModel

NAN = np.nan
PATH = np.arange(120) // 10 % 3
BRIEF = {"draws": 40, "tune": 60, "chains": 1, "progressbar": False, "check": False}


def frame():
    rng = np.random.default_rng(0)
    columns = {"y": rng.normal(4.0 * PATH), "wind": rng.normal(size=120)}
    return pd.DataFrame(columns | {"site": np.repeat(list("abc"), 40)})


def logps(model, **values):
    reading = ChainModel(model)
    draw = reading.space.typical | {"states": PATH.astype("int16")} | values
    found = reading.factors.function(model.basic_RVs)(draw)
    return dict(zip((rv.name for rv in model.basic_RVs), found, strict=True))


def steps_of(model):
    blocks = hsmm.plan(model, draws=10, tune=10, chains=1).blocks
    return {name: block.step for block in blocks for name in block.variables}


def test_a_tied_parameter_has_one_prior_and_a_fixed_element_none():
    data, priors = frame(), {"mu": [NAN, 4, NAN], "sigma2": "InverseGamma(3, 2)"}
    model = hsmm.build_model(data, "y", priors=priors, tied="sigma2")
    found = logps(model, mu_free=np.array([0.5, 7.0]), sigma2_free=np.array(1.7))
    means = np.array([0.5, 4, 7])[PATH]
    assert found["y"] == pytest.approx(stats.norm.logpdf(data["y"], means, 1.7**0.5).sum())
    assert found["sigma2_free"] == pytest.approx(stats.invgamma.logpdf(1.7, 3, scale=2))
    prior = stats.norm(data["y"].mean(), 2 * data["y"].std(ddof=0))
    assert found["mu_free"] == pytest.approx(prior.logpdf([0.5, 7]).sum())


def test_the_conjugate_step_draws_beside_fixed_elements():
    y = frame()["y"].to_numpy()
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedPoisson.dist(10.0)
        states = hsmm.SemiMarkovChain("states", (1 - np.eye(3)) / 2, stay, shape=120)
        variance = pm.InverseGamma("variance", 3, 2)
        sigma = pt.sqrt(pt.stack([variance, np.float64(9), variance]))
        pm.Normal("y", pt.as_tensor([1.0, 2, 8])[states], sigma[states], observed=y)
    step = hsmm.EmissionStep([variance], model=model, rng=0)
    point = model.initial_point() | {"states": PATH.astype("int16")}
    draws = np.exp([step.step(point)[0]["variance_log__"] for _ in range(500)])
    squares = ((y - np.array([1.0, 2, 8])[PATH]) ** 2)[PATH != 1]
    assert (
        stats.kstest(draws, stats.invgamma(3 + 40, scale=2 + squares.sum() / 2).cdf).pvalue > 1e-3
    )


def test_a_free_mean_and_a_tied_variance_follow_their_conditionals():
    data = frame()
    priors = {"mu": [1, NAN, 8], "sigma2": "InverseGamma(3, 2)"}
    model = hsmm.build_model(data, "y", priors=priors, tied=["sigma2"])
    step = hsmm.EmissionStep([model["mu_free"], model["sigma2_free"]], model=model, rng=0)
    point, y = model.initial_point() | {"states": PATH.astype("int16")}, data["y"].to_numpy()
    drawn = [step.step(point)[0] for _ in range(500)]
    means, variances = np.array(
        [[x["mu_free"][0], np.exp(x["sigma2_free_log__"])] for x in drawn]
    ).T
    precisions = np.array([40 * np.exp(-point["sigma2_free_log__"]), (2 * y.std()) ** -2])
    centre = np.average([y[PATH == 1].mean(), y.mean()], weights=precisions)
    assert stats.kstest(means, stats.norm(centre, precisions.sum() ** -0.5).cdf).pvalue > 1e-3
    squares = np.array([((y - np.array([1, x, 8])[PATH]) ** 2).sum() for x in means])
    places = stats.invgamma.cdf(variances, 3 + 60, scale=2 + squares / 2)
    assert stats.kstest(places, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("durations", ["negbinomial", "gamma"])
def test_the_fast_steps_remain(durations):
    priors = {"mu": [0, NAN, NAN], "beta": [[NAN, 0], [NAN, NAN], [2, NAN]], "init": [0, NAN, NAN]}
    priors["P"] = [[0, 1, 0], [NAN, 0, NAN], [NAN, NAN, 0]]
    options = {"hazard": "wind", "tied": ["sigma2", "alpha", "beta_hazard"]}
    model = hsmm.build_model(frame(), "y", "wind", 3, durations, priors, **options)
    assert steps_of(model) == {
        "states": "StateStep",
        **dict.fromkeys(["init_free", "P"], "TransitionStep"),
        **dict.fromkeys(["mu_free", "sigma2_free"], "EmissionStep"),
        **dict.fromkeys(["beta_free", "alpha_free", "beta_hazard_free"], "DurationStep"),
    }


def test_free_probabilities_share_what_the_fixed_ones_leave():
    data = frame().assign(y=np.arange(120) % 4)
    p = [[0.5, NAN, NAN, 0], [NAN] * 4, [0.1, 0.2, 0.3, NAN]]
    model = hsmm.build_model(
        data, "y", emission="categorical", priors={"p": p, "init": [NAN, 0.4, NAN]}
    )
    init, p = pm.draw([model["init"], model["p"]], 300, random_seed=0)
    np.testing.assert_allclose(p[:, 2], np.tile([0.1, 0.2, 0.3, 0.4], (300, 1)))
    np.testing.assert_allclose(p.sum(axis=-1), 1)
    for shares, law in [
        (init[:, 0] / 0.6, (1, 1)),
        (p[:, 0, 1] / 0.5, (1, 1)),
        (p[:, 1, 0], (1, 3)),
    ]:
        assert stats.kstest(shares, stats.beta(*law).cdf).pvalue > 1e-3


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::pymc_hsmm.FitWarning")
@pytest.mark.parametrize("columns", [["y"], ["y", "other"]], ids=len)
@pytest.mark.parametrize(
    "family", ["weibull", "student_ar2", "lognormal", "vonmises", "negbinomial", "categorical"]
)
def test_every_parameter_can_be_tied_or_partly_fixed(family, columns):
    data = frame().assign(y=1 + np.arange(120) // 3 % 4, other=1 + np.arange(120) // 2 % 4)
    options = dict.fromkeys(["duration", "hazard", "jumps"], "wind")
    options |= {
        "emission": family,
        "group": "site",
        "mean": None if family == "categorical" else "wind",
    }
    plain = hsmm.build_model(data, columns, **options)
    names = [
        k for k, x in plain.named_vars_to_dims.items() if x[0] == "state" and k not in ("init", "P")
    ]
    typical = ChainModel(plain).space.typical
    priors = {k: np.concatenate([typical[k][:1], NAN * typical[k][1:]]) for k in names}
    tied = hsmm.build_model(data, columns, tied=names, **options)
    partly = hsmm.build_model(data, columns, priors=priors, **options)
    for name, value in zip(names, pm.draw([tied[k] for k in names], random_seed=0), strict=True):
        assert (value == value[0]).all(), name
    for name, value in zip(names, pm.draw([partly[k] for k in names], random_seed=0), strict=True):
        np.testing.assert_allclose(value[0], typical[name][0])
        assert (value[1] != value[2]).all(), name
    assert np.isfinite([*logps(tied).values(), *logps(partly).values()]).all()


@pytest.mark.parametrize("by_hand", [False, True])
def test_the_free_states_are_relabelled_around_a_fixed_one(by_hand):
    data, P = frame(), (1 - np.eye(3)) / 2
    priors = {"mu": [0, NAN, NAN], "P": P, "init": [1 / 3] * 3, "beta": 2, "alpha": 5, "sigma2": 1}
    model = hsmm.build_model(data, "y", priors=priors)
    if by_hand:
        with pm.Model() as model:
            states = hsmm.SemiMarkovChain("states", P, pm.Geometric.dist(0.1), shape=120)
            mu = pt.concatenate([np.zeros(1), pm.Normal("mu_free", 0, 10, shape=2)])
            pm.Normal("y", mu[states], 1, observed=data["y"])
    dim = "other" if by_hand else "mu_term"
    coords = {"chain": [0, 1], "draw": [0], dim: list(model.coords.get(dim, [0, 1]))}
    free = xr.DataArray([[[8.0, 4.0]], [[4.1, 8.1]]], coords)
    found = hsmm.relabel(with_groups(None, posterior=free.to_dataset(name="mu_free")), model)
    np.testing.assert_array_equal(found.posterior["mu_free"], [[[4, 8]], [[4.1, 8.1]]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tied": ["sigma"]}, "`tied` names 'sigma', but the parameters are"),
        ({"tied": ["slope"]}, "`tied` names 'slope'"),
        ({"tied": ["P"]}, "cannot be tied"),
        ({"tied": [1]}, "names of parameters"),
        ({"tied": ["mu"], "priors": {"mu": [0, NAN, NAN]}}, "different values"),
        ({"tied": ["mu"], "priors": {"mu": "Normal([0, 1, 2], 1)"}}, "one prior for all states"),
        ({"priors": {"sigma2": [-1, NAN, NAN]}}, "lies within"),
        ({"priors": {"init": [1, NAN, NAN]}}, "leave some"),
        ({"priors": {"mu": [0, NAN]}}, "has shape"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        hsmm.build_model(frame(), "y", **options)


@pytest.mark.slow
@pytest.mark.parametrize("mu", ["[0, nan]", "[nan, 4]"])
def test_a_baseline_for_each_year_finds_the_regimes_and_is_stored(tmp_path, mu):
    data = regimes.summers(np.random.default_rng(0), [0.3] * 4, [0, 9, -7, -2], gap=4, n=150)
    options = {"mean": "C(year)", "tied": ["slope", "sigma2"], "priors": {"mu": mu}}
    model = hsmm.build_model(data, "y", n_states=2, durations="gamma", sequence="year", **options)
    idata = hsmm.sample(model, random_seed=0, **BRIEF)
    assert (hsmm.viterbi(idata).values == data["truth"]).mean() > 0.97
    assert hsmm.check(idata).loc["sequences", "status"] == "passed"
    hsmm.save_results(tmp_path, idata)
    stored = hsmm.load_results(tmp_path)
    assert stored.settings["model"]["tied"] == ["slope", "sigma2"]
    pd.testing.assert_frame_equal(hsmm.summary(stored.idata), hsmm.summary(idata))
