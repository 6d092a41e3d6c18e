"""The checks of sequences and of regular stays, at given parameters on simulated series."""

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm
import regimes
from fixed import no_parameters
from pymc_hsmm.diagnostics.sequence_check import sequences
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.posterior.stay_spread import stay_spread
from pymc_hsmm.report.flag_spelling import in_flags

CHAIN = {"init": [0.5, 0.5], "P": 1 - np.eye(2), "beta": 3.2, "alpha": 1.5}


def sample_of(data, priors, **options):
    fit = Fit(no_parameters(5), hsmm.build_model(data, "y", n_states=2, priors=priors, **options))
    return fit, [(values, fit.path(values)) for values in fit.draws()]


def verdict(mu, sigma2, **simulated):
    data = regimes.summers(np.random.default_rng(0), **simulated)
    return sequences(*sample_of(data, CHAIN | {"mu": mu, "sigma2": sigma2}, sequence="year"))


@pytest.mark.parametrize(
    "shares", [[0.3] * 4, [0.06, 0.94] * 3, [0, 0.85] * 3, [0, 0.8], np.linspace(0.05, 0.95, 7)]
)
def test_other_shares_of_real_regimes_pass(shares):
    assert verdict([0, 3], 1, shares=shares).passed


@pytest.mark.parametrize(
    ("offsets", "mu", "sigma2"),
    [
        ([0, 10, 10, 0], [1, 11], 3),
        ([0, 0, 5, 5, 10, 10], [2, 10], 7),
        ([0] * 7 + [12], [1, 13], 3),
    ],
)
def test_states_that_follow_the_sensors_fail_and_name_the_remedy(offsets, mu, sigma2):
    found = verdict(mu, sigma2, shares=0.3, offsets=offsets)
    assert found.passed is False
    assert 'mean="C(year)", tied=["slope"]' in found.remedy
    assert '--mean "C(year)" --tied "slope"' in in_flags(found.remedy)


def test_many_sequences_that_are_shorter_than_their_stays_pass():
    assert verdict([0, 3], 1, shares=[0.4] * 40, n=40, cycle=120).passed


def test_the_share_that_the_sequence_explains():
    z = np.r_[[0] * 30, [1] * 10, [0] * 10, [1] * 30]
    data = pd.DataFrame({"y": 20.0 * z + np.arange(80) % 3, "year": np.repeat([1, 2], 40)})
    found = sequences(*sample_of(data, CHAIN | {"mu": [1, 21], "sigma2": 1}, sequence="year"))
    assert f"explains {np.corrcoef(z, data['year'])[0, 1] ** 2:.0%} of" in found.text


@pytest.mark.parametrize(("durations", "passed"), [("poisson", False), ("gamma", True)])
def test_stays_that_are_too_regular(durations, passed):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(5.0 * regimes.path(rng, 1500, [10.5, 10.5], 55.0))})
    priors = CHAIN | {"mu": [0, 5], "sigma2": 1, "beta": np.log(10.5), "alpha": 55}
    priors = {name: x for name, x in priors.items() if name != "alpha" or passed}
    fit, sample = sample_of(data, priors, durations=durations)
    found = stay_spread(DurationLaw(fit), sample, rng)
    assert (found.passed, found.too_regular) == (passed, not passed)
    assert ('durations="gamma"' in found.remedy) == (not passed)
