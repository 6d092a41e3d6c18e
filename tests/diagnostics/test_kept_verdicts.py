"""The slow verdicts are worked out once for a fit, and never outlive its draws or its data."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.diagnostics import regime_check

PATH = np.repeat(np.arange(40) % 2, np.random.default_rng(1).integers(3, 25, 40))[:300]
Y = np.random.default_rng(0).normal(5.0 * PATH)  # simulated

pytestmark = pytest.mark.filterwarnings("ignore::pymc_hsmm.FitWarning")


def fitted(holder):
    """The means are ordered by their transform."""
    with pm.Model() as model:
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), pm.Geometric.dist(0.1), shape=300)
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": [0, 1]}
        mu = pm.Normal("mu", 2, 5, shape=2, **ordered)
        pm.Normal("y", mu[states], observed=holder())
    return model, hsmm.sample(model, method="laplace", draws=25, random_seed=0, check=False)


@pytest.mark.slow
def test_they_are_kept_for_the_same_draws_alone(monkeypatch):
    _, idata = fitted(lambda: Y)
    means = idata.posterior["mu"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, [Y[j == PATH].mean() for j in (0, 1)], atol=0.05)
    calls, weigh = [], regime_check.weigh
    monkeypatch.setattr(regime_check, "weigh", lambda *given: calls.append(1) or weigh(*given))
    assert hsmm.check(idata).equals(hsmm.check(idata))
    assert len(calls) == 1
    hsmm.check(idata.isel(draw=slice(10)))
    assert len(calls) == 2


@pytest.mark.parametrize("kind", ["pm.Data", "shared"])
def test_they_follow_data_that_are_set(kind):
    held = []

    def holder():
        held.append(pm.Data("data", Y) if kind == "pm.Data" else pytensor.shared(Y))
        return held[0]

    model, idata = fitted(holder)
    assert hsmm.check(idata, model).loc["regimes", "status"] == "passed"
    held[0].set_value(Y - 5 * PATH)
    assert hsmm.check(idata, model).loc["regimes", "status"] == "failed"
