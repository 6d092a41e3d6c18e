import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.blocking import DictToArrayBijection, RaveledVars

import pymc_hsmm as hsmm
import tiny
from oracles import finite_difference
from pymc_hsmm.distributions import ops


def assert_gradient(marginal, step=1e-5, **options):
    point = marginal.initial_point()
    point = {x.name: point[x.name] for x in marginal.value_vars}
    flat, logp = DictToArrayBijection.map(point), marginal.compile_logp(**options)
    numeric = finite_difference(
        lambda x: logp(DictToArrayBijection.rmap(RaveledVars(x, flat.point_map_info))),
        flat.data,
        step,
    )
    np.testing.assert_allclose(
        marginal.compile_dlogp(**options)(point), numeric, rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("case", tiny.CASES, ids=tiny.name_of)
@pytest.mark.mostly_slow
def test_logp_equals_enumeration_and_gradient_finite_differences(case):
    model, reference = tiny.build(**case)
    marginal = hsmm.marginalize(model, initvals=False)
    assert {rv.name for rv in marginal.free_RVs} <= set(tiny.VALUES)
    loglik = marginal.compile_logp(marginal.potentials)(marginal.initial_point())
    assert loglik == pytest.approx(reference.loglik(), abs=1e-9)
    assert_gradient(marginal)


@pytest.mark.compiled
@pytest.mark.parametrize("mode", [None, "NUMBA"])
@pytest.mark.slow
def test_back_ends_and_pickling(mode):
    [case] = tiny.named("shared-hazard-known-y")
    model, reference = tiny.build(**case)
    marginal = cloudpickle.loads(cloudpickle.dumps(hsmm.marginalize(model, initvals=False)))
    loglik = marginal.compile_logp(marginal.potentials, mode=mode)(marginal.initial_point())
    assert loglik == pytest.approx(reference.loglik())
    assert_gradient(marginal, mode=mode)


def test_a_kernels_error_passes_through_the_numba_back_end():
    path = pt.vector(dtype="int16")
    stays = pytensor.function([path], ops.find_stays(path, [2, 1], 0), mode="NUMBA")
    assert stays([0, 1, 1])[0].tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="add up to the length"):
        stays([0, 1])


@pytest.mark.slow
def test_six_sharp_channels():
    rng = np.random.default_rng(0)
    means = rng.normal(size=(3, 6))
    y = means[hsmm.simulate_lake(5000, random_seed=0).data["state"]] + 0.03 * rng.normal(
        size=(5000, 6)
    )
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedNegativeBinomial.dist(
            pm.LogNormal("rate", 4, shape=3), pm.LogNormal("alpha")
        )
        states = hsmm.SemiMarkovChain("states", hsmm.JumpMatrix("P", 1.0, 3), stay, shape=5000)
        pm.Normal("y", pm.Normal("mu", shape=(3, 6), initval=means)[states], 0.03, observed=y)
    # The logp is about 6e4, so its rounding would swamp a smaller step.
    assert_gradient(hsmm.marginalize(model, initvals=False), step=2e-4)


@pytest.mark.slow
def test_the_rest_of_the_model_is_kept():
    def observe(states, mu):
        latent = pm.Normal("latent", mu[states], 0.8, initval=tiny.Y)
        pm.Normal("y", latent, 0.1, observed=tiny.Y + 0.1)
        pm.Potential("penalty", -(mu**2).sum())
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Deterministic("level", mu[states])

    model, reference = tiny.build(likelihood=(observe, tiny.normal(tiny.Y)[1]))
    marginal = hsmm.marginalize(model, initvals=False)
    assert [x.name for x in marginal.deterministics] == ["gap"]
    others = [
        x for x in (*model.basic_RVs, *model.potentials) if x.name not in ("states", "latent")
    ]
    point = model.initial_point()
    rest = model.compile_fn(model.logp(others), inputs=model.value_vars, on_unused_input="ignore")(
        point
    )
    assert marginal.compile_logp()(marginal.initial_point()) == pytest.approx(
        rest + reference.loglik()
    )
