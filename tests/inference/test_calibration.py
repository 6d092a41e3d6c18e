import numpy as np
import pytest

from calibration import Experiment, geweke

pytestmark = [pytest.mark.compiled, pytest.mark.slow]


@pytest.mark.parametrize(
    "route", ["poisson", "negbinomial", "compiled", "marginal", "hazard", "hamiltonian"]
)
def test_sampler_keeps_the_joint_distribution(route):
    assert np.abs(geweke(Experiment(route, 25, seed=0), 3000)).max() < 4


def test_covariates_shifted_by_one_step_are_caught():
    assert np.abs(geweke(Experiment("poisson", 25, seed=0, shift=1), 3000)).max() > 4
