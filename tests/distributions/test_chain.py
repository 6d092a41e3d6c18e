import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_hsmm as hsmm
import tiny
from oracles import assert_frequencies, finite_difference

STAY = hsmm.ZeroTruncatedPoisson.dist


@pytest.mark.parametrize("case", tiny.CASES, ids=tiny.name_of)
@pytest.mark.mostly_slow
def test_path_logp_and_gradient(case):
    model, reference = tiny.build(**case)
    logp, point = model.compile_logp(model["states"]), model.initial_point()
    point = {k: v for k, v in point.items() if k in {x.name for x in logp.f.maker.fgraph.inputs}}
    assert np.isfinite(logp(point))
    paths, joint = reference.enumerate()
    for path, score in list(zip(paths, joint, strict=True))[::7]:
        expected = reference.prior(path) if np.isfinite(score) else -np.inf
        assert logp(point | {"states": path.astype("int16")}) == pytest.approx(expected)

    point["states"] = paths[joint.argmax()].astype("int16")
    for name in ("beta", "alpha_log__"):
        wrt = next(x for x in model.value_vars if x.name == name)
        gradient = pt.grad(model.logp(model["states"]), wrt, disconnected_inputs="ignore")
        numeric = finite_difference(lambda x, name=name: logp(point | {name: x}), point[name])
        found = model.compile_fn(gradient, inputs=model.value_vars, on_unused_input="ignore")(point)
        np.testing.assert_allclose(found, numeric, atol=1e-7)


DRAWN = tiny.named(
    "poisson",
    "shifted",
    "free_form",
    "gamma",
    "poisson-right_censored",
    "negbinomial-left_censored-lengths",
    "poisson-left_censored-right_censored",
    "negbinomial-jumps",
    "poisson-known",
    "poisson-hazard",
    "negbinomial-hazard-left_censored-lengths-jumps-known-y",
    "free_form-hazard-left_censored-lengths",
    "gamma-hazard-left_censored-lengths-known",
)


@pytest.mark.parametrize("case", DRAWN, ids=tiny.name_of)
@pytest.mark.slow
def test_prior_draws(case):
    model, reference = tiny.build(**case)
    reference.right_censored = True  # the end of the series cuts off a drawn stay either way
    given = {model[k]: v for k, v in tiny.VALUES.items() if k in model.named_vars}
    from pymc_hsmm.symbolic.expressions import substitute

    [chain] = substitute([model["states"]], {rv: pt.constant(v) for rv, v in given.items()})
    reference.emission = np.where(np.isfinite(reference.emission), 0, -np.inf)
    draws = pm.draw(chain, 3000, random_seed=0)
    assert draws.dtype == np.int16
    assert_frequencies(draws, *reference.enumerate())


def test_labels_out_of_range_are_impossible():
    chain = hsmm.SemiMarkovChain.dist(tiny.P, STAY(2.0), shape=3)
    for path in ([0, 3, 1], [-1, 0, 0]):
        assert pm.logp(chain, np.array(path)).eval() == -np.inf


@pytest.mark.slow
def test_a_covariate_spike_touches_one_start_only():
    spike = np.eye(8)[3]
    rates = [
        np.exp(hsmm.duration_design(spike, standardize=False) @ [1, b])[:, None] for b in (0, 2)
    ]
    for start in range(1, 8):
        path = (np.arange(8) >= start).astype(int)
        scores = [pm.logp(hsmm.SemiMarkovChain.dist(tiny.P, STAY(r)), path).eval() for r in rates]
        assert (scores[0] != scores[1]) == (start == 4)


@pytest.mark.slow
def test_predictions_graphviz_and_new_data():
    with pm.Model(coords={"time": range(5)}) as model:
        x = pm.Data("x", np.zeros((5, 1)), dims=("time", "one"))
        rate = pm.math.log1pexp(x[:, 0, None] + pm.Normal("b", 0, 100, shape=2))
        states = hsmm.SemiMarkovChain(
            "states", hsmm.JumpMatrix("P", 1.0, 2), STAY(rate), dims="time"
        )
        pm.Normal(
            "y", 100 * states, 0.1, observed=pm.Data("seen", np.zeros(5), dims="time"), dims="time"
        )
        prior = pm.sample_prior_predictive(5, random_seed=0)
        np.testing.assert_allclose(
            prior.prior_predictive["y"] / 100, prior.prior["states"], atol=0.01
        )
        pm.set_data({"x": np.ones((9, 1)), "seen": np.zeros(9)}, coords={"time": range(9)})
        assert pm.draw(states).shape == (9,)
        assert hsmm.StateStep([states]).step(model.initial_point())[0]["states"].shape == (9,)
    graph = pm.model_to_graphviz(model).source
    assert "b -> states" in graph
    assert "states -> y" in graph
    assert "SemiMarkovChain" in model.str_repr()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": np.full((3, 3), 1 / 3)}, r"zero diagonal, but P\[0, 0\]"),
        ({"P": tiny.P * [[1], [0.5], [1]]}, "Row 1 of `P` sums to 0.5"),
        ({"P": np.zeros((2, 3))}, r"\(state, state\)"),
        ({"init_probs": [0.5, 0.5]}, "one entry for each"),
        ({"init_probs": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"lengths": [2, 2]}, "`lengths` gives 4"),
        ({"lengths": [7, -1]}, "positive"),
        ({"duration_dist": lambda: STAY(np.ones((5, 3)))}, "`duration_dist` gives 5"),
        ({"duration_dist": lambda: STAY(np.ones(6))}, "there are 3 states"),
        ({"duration_dist": lambda: STAY(np.where(np.eye(6, 3, -4), np.nan, 1))}, "row 4, column 0"),
        ({"duration_dist": lambda: pm.Poisson.dist(3)}, "mass at 0"),
        ({"duration_dist": lambda: pm.Gamma.dist(3, 1)}, "discrete"),
        ({"known_states": [0, 0, 3, 0, 0, 0]}, "3 at step 2"),
        ({"shape": None}, "length of the chain"),
    ],
)
def test_bad_declarations(change, message):
    arguments = {"P": tiny.P, "duration_dist": lambda: STAY(2.0), "shape": 6} | change
    arguments["duration_dist"] = arguments["duration_dist"]()
    with pytest.raises((ValueError, TypeError), match=message):
        hsmm.SemiMarkovChain.dist(**arguments)


def test_a_duration_table_that_underflows_has_a_gradient():
    path = np.repeat([0, 1, 0], [30, 4, 12])
    with pm.Model() as model:
        q, shape = pm.Beta("q", 2, 2, initval=0.9), pm.LogNormal("shape", initval=2.0)
        stay = 1 + pm.DiscreteWeibull.dist(q, shape)
        hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, observed=path)
    point, logp = model.initial_point(0), model.compile_logp()
    expected = finite_difference(
        lambda x: logp(dict(zip(point, x, strict=True))), list(point.values())
    )
    np.testing.assert_allclose(model.compile_dlogp()(point), expected, rtol=1e-6)
