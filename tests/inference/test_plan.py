"""`plan`: the steps, the reasons, and that neither depends on how a model was written."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_hsmm as hsmm
import twins
from lakes import QUIET
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.tuning.scales import scales_of
from twins import FRAME, PATH, Y, by_hand

SHORT = QUIET | {"draws": 10, "tune": 15, "chains": 2}


def steps_of(plan):
    return [(block.step, set(block.variables)) for block in plan.blocks]


@pytest.mark.parametrize("readings", [twins.normal, twins.student, twins.gamma, twins.ar1])
@pytest.mark.mostly_slow
def test_a_model_written_by_hand_gets_the_steps_of_its_twin(readings):
    built = hsmm.build_model(FRAME, "y", "x", 2, emission=readings.__name__)
    own, twin = (hsmm.plan(model, draws="auto") for model in (by_hand(readings), built))
    assert steps_of(own) == steps_of(twin)
    assert own.tune == twin.tune == 125
    assert own.blocks[-1].step == ("EmissionStep" if readings is twins.normal else "LeapfrogStep")


def test_a_plan_leaves_the_model_alone_and_is_the_same_each_time():
    with pm.Model() as model:  # the default path is impossible here, so its step sets another
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), pm.Geometric.dist(0.1), shape=60)
        pm.Normal("y", pm.Normal("mu", shape=2)[states], observed=Y)
        pm.Bernoulli("high", pt.constant([0.0, 1.0])[states], observed=PATH)
    before, plan = dict(model.rvs_to_initial_values), hsmm.plan(model)
    assert model.rvs_to_initial_values == before
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert plan == hsmm.plan(copy, random_seed=1, cores=2, check=False)
    assert str(plan) == str(hsmm.plan(copy)) != str(hsmm.plan(copy, subsample=0.5))


def pooled_means(mu, sigma2, states, y):
    own = pm.Normal("own", mu, 1, shape=(3, 2))
    twins.student(own[np.arange(60) // 20, states], sigma2[states], slice(None), y)


def without_a_gradient(mu, sigma2, states, y):
    same = wrap_py([pt.dvector], [pt.dvector])(lambda x: x)
    twins.student(same(mu), sigma2, states, y)


def with_a_count(mu, sigma2, states, y):
    twins.normal(mu + pm.Poisson("count", 2), sigma2, states, y)


@pytest.mark.parametrize(
    ("readings", "options", "variable", "step", "cause"),
    [
        (twins.student, {}, "mu", "LeapfrogStep", "`y` is not a plain `pm.Normal`"),
        (twins.student, {"target_accept": 0.9}, "nu", "NUTS", "`target_accept` is an option"),
        (twins.normal, {"duration_step": "metropolis"}, "beta", "Metropolis", '="metropolis"'),
        (pooled_means, {}, "own", "NUTS", "LeapfrogStep is not used, since `mu` is used by `own`"),
        (
            without_a_gradient,
            {},
            "mu",
            "Metropolis",
            "LeapfrogStep is not used, since it needs a grad",
        ),
        (with_a_count, {}, "count", "Metropolis", "PyMC's choice"),
    ],
)
@pytest.mark.mostly_slow
def test_it_says_why_a_faster_step_was_refused(readings, options, variable, step, cause):
    plan = hsmm.plan(by_hand(readings), **options)
    [block] = [x for x in plan.blocks if variable in x.variables]
    assert block.step == step
    assert cause in " ".join([block.reason, *block.refused])
    assert cause in " ".join(str(plan).split())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("options", [{}, {"duration_step": "metropolis", "subsample": 0.3}])
def test_sample_gives_the_draws_of_its_plan_under_pm_sample(options):
    model = by_hand()
    ours = hsmm.sample(model, check=False, **options, **SHORT)
    steps = hsmm.plan(model, **options, **SHORT).steps
    how = SHORT | {"cores": 2, "compute_convergence_checks": False}
    theirs = pm.sample(model=model, step=steps, **how)
    for name in ("beta", "mu", "states"):
        np.testing.assert_array_equal(ours.posterior[name], theirs.posterior[name])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("options", [{}, {"nuts": {"max_treedepth": 2, "early_max_treedepth": 2}}])
def test_its_steps_report_one_flag_that_any_of_them_can_raise(options):
    model = by_hand(twins.student)
    steps = hsmm.plan(model, tune=0, **options).steps
    if options:  # far too long a step for the durations, which come first in the sweep
        steps[1].step_size, steps[1].adapt_step_size = 1e6, False
        steps[1].step_adapt.current = lambda _: 1e6
    how = SHORT | {"tune": 0, "chains": 1, "compute_convergence_checks": False}
    flags = pm.sample(model=model, step=steps, **how).sample_stats["diverging"]
    assert flags.dims == ("chain", "draw")
    assert flags.all() or not options


def test_the_marginal_route_plans_for_the_marginal_model():
    marginal = hsmm.marginalize(twins.means_only())
    plan = hsmm.plan(marginal, draws="auto")
    assert plan.model is marginal
    assert steps_of(plan) == [("NUTS", {"mu"})]
    assert [x.vars for x in plan.steps] == [marginal.value_vars]
    with pytest.raises(ValueError, match="no steps"):
        _ = hsmm.plan(marginal, method="laplace").steps


@pytest.mark.parametrize(
    ("unit", "width", "scale"), [(1e-6, 10, 1e-5), (1e6, 10, 3e6), (1, 1e4, 3)]
)
def test_a_scale_is_the_priors_or_the_readings_whichever_is_narrower(unit, width, scale):
    model = by_hand(twins.student, y=unit * Y, width=unit * width)
    found = scales_of(ChainModel(model), [model[x] for x in ("mu", "sigma2", "beta")])
    np.testing.assert_allclose(found, [scale] * 2 + [1] * 6, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_model_written_by_hand_converges_in_any_units(unit):
    model = by_hand(twins.student, y=unit * Y, width=10 * unit)
    idata = hsmm.sample(model, draws="auto", chains=2, check=False, **QUIET)
    assert idata.posterior.attrs["stopped"] == "converged"
    means = idata.posterior["mu"].mean(("chain", "draw")) / unit
    np.testing.assert_allclose(means, [Y[j == PATH].mean() for j in (0, 1)], atol=0.1)
