"""One definition of converged, for `check` and for draws="auto"."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.step_methods.compound import BlockedStep
from scipy.signal import lfilter

import pymc_hsmm as hsmm
from lakes import QUIET
from pymc_hsmm._compat import with_groups
from pymc_hsmm.posterior.convergence import Convergence
from pymc_hsmm.posterior.fit import Fit
from twins import means_only


def fit_of(mu):
    coords = {"chain": range(mu.shape[0]), "draw": range(mu.shape[1])}
    draws = xr.Dataset({"mu": (("chain", "draw", "mu_dim_0"), mu)}, coords)
    return with_groups(None, posterior=draws)


def chains(correlation, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.1, (4, 400, 2))
    return np.array([10, 16]) + lfilter([1], [1, -correlation], noise, axis=1)


def test_the_bounds_are_those_of_vehtari_and_others():
    model, outcomes = means_only(), set()
    for seed, correlation in enumerate(np.linspace(0.3, 0.8, 8)):
        idata = fit_of(chains(correlation, seed))
        expected = az.rhat(idata)["mu"].max() <= 1.01 and az.ess(idata)["mu"].min() >= 400
        assert Convergence.of(Fit(idata, model)).reached == bool(expected)
        outcomes.add(bool(expected))
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("where", "value", "fault"),
    [
        (np.s_[..., 0], 10.0, "`mu` never moves"),
        (np.s_[2, :, 1], 16.0, "`mu` never moves"),
        (np.s_[..., 0], 0.0, "`mu` never moves"),
        (np.s_[1, 399, 0], np.nan, "`mu` are NaN"),
    ],
)
def test_frozen_or_nan_draws_fail_the_check(where, value, fault):
    mu = chains(0.0)
    mu[where] = value
    verdict = hsmm.check(fit_of(mu), means_only(), max_draws=2).loc["convergence"]
    assert verdict["status"] == "failed"
    assert fault in verdict["verdict"]


@pytest.mark.parametrize("value", [0.5, np.nan])
def test_auto_never_calls_them_converged(value):
    class Stuck(BlockedStep):
        def __init__(self, vars, model=None, **kwargs):
            self.vars = [pm.modelcontext(model).rvs_to_values[x] for x in vars]

        def step(self, point):
            return point | {"extra": np.array(value)}, [{}]

    with means_only() as model:
        extra = pm.Normal("extra")
        steps = [
            hsmm.StateStep([model["states"]], 0),
            hsmm.EmissionStep([model["mu"]]),
            Stuck([extra]),
        ]
    how = QUIET | {"draws": "auto", "max_draws": 400, "tune": 5, "chains": 2, "check": False}
    with pytest.warns(hsmm.FitWarning, match="not converged.*`extra` (never moves|are NaN)"):
        idata = hsmm.sample(model, step=steps, **how)
    assert idata.posterior.attrs["stopped"] == "ceiling"


@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize(("ceiling", "stopped"), [(120, "ceiling"), (800, "converged")])
def test_auto_and_check_agree(ceiling, stopped):
    how = QUIET | {"max_draws": ceiling, "tune": 10, "chains": 2, "subsample": 1, "check": False}
    idata = hsmm.sample(means_only(), draws="auto", **how)
    assert idata.posterior.attrs["stopped"] == stopped
    status = hsmm.check(idata, max_draws=2).loc["convergence", "status"]
    assert status == ("passed" if stopped == "converged" else "failed")


def test_a_fixed_run_that_is_nearly_long_enough_neither_passes_nor_fails():
    verdict = hsmm.check(fit_of(chains(0.75)), means_only(), max_draws=2).loc["convergence"]
    assert 100 < az.ess(fit_of(chains(0.75)))["mu"].min() < 400
    assert (verdict["status"], verdict["passed"]) == ("not judged", True)
