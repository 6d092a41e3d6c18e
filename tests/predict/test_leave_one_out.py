"""On series too long to enumerate, a term must be what the score loses without that reading."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.signal import lfilter

import pymc_hsmm as hsmm
from fixed import CHAIN, NOTHING, no_parameters
from pymc_hsmm.predict import leave_one_out


def series(gap):
    """Two columns of slow noise around levels `gap` apart, with an outlier and many gaps."""
    rng = np.random.default_rng(0)
    level = gap * (np.arange(160) // 13 % 2)
    y = level[:, None] + lfilter([0.5], [1, -0.85], rng.normal(size=(160, 2)), axis=0)
    y[70, 0] += 30
    y[[20, 22, 45, 46, *range(100, 112)], 0] = y[[21, 45, 80], 1] = np.nan
    return pd.DataFrame({"u": y[:, 0], "v": y[:, 1], "run": np.repeat([1, 2], 80)})


@pytest.mark.mostly_slow
@pytest.mark.parametrize("gap", [25, 2])
@pytest.mark.parametrize("name", ["ar1", "restarting_ar1", "ar3", "drifting_ar1"])
def test_a_term_is_what_the_score_loses_without_its_step(name, gap):
    data, rho = series(gap), [0.85, -0.3, 0.2] if name == "ar3" else 0.85
    priors = CHAIN | {"mu": [[0], [gap]], "sigma2": [[0.5], [2]], "rho": rho, "beta": 2.5}
    options = {"emission": name, "priors": priors, "sequence": "run", "n_states": 2}
    model = hsmm.build_model(data, ["u", "v"], **options)
    terms = hsmm.compute_log_likelihood(no_parameters(1), model).log_likelihood["y"][0, 0]
    steps = [1, 12, 13, 19, 20, 21, 44, 69, 70, 71, 78, 79, 81, 99, 105, 112, 159]
    own = [data[data["run"] == data["run"][t]] for t in steps]
    copies = [x.drop(t).reindex(x.index).assign(run=t) for t, x in zip(steps, own, strict=True)]
    without = hsmm.score(NOTHING, pd.concat(copies), model).to_numpy()
    whole = hsmm.score(NOTHING, data, model)[data["run"][steps]].to_numpy()
    np.testing.assert_allclose(terms.sel(time=steps), whole - without, atol=3e-4)


def test_what_would_take_hours_is_refused(monkeypatch):
    priors = CHAIN | {"mu": [0, 2], "sigma2": 1, "rho": 0.5}
    model = hsmm.build_model(series(2), "v", n_states=2, emission="drifting_ar1", priors=priors)
    monkeypatch.setattr(leave_one_out, "MAX_REFILTERED", 10**5)
    with pytest.raises(hsmm.UnsupportedModelError, match=r'"one_step", or keep one draw in 3 '):
        hsmm.compute_log_likelihood(no_parameters(10), model)


def test_a_lag_written_by_hand_cannot_be_left_out():
    y = series(2)["v"].interpolate().to_numpy()
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedPoisson.dist(13.0)
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, shape=y.size)
        pm.Normal("y", 0.3 * states + 0.85 * np.r_[0, y[:-1]], 1, observed=y)
    with pytest.warns(hsmm.FitWarning, match="copy of its own past"):
        hsmm.compute_log_likelihood(no_parameters(1), model)
