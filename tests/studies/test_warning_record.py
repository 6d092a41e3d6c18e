"""`backtest(kind="exceedance")`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_hsmm as hsmm
from fixed import CHAIN, NOTHING, no_parameters

pytestmark = pytest.mark.filterwarnings("ignore:Forecasts of")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"y": np.exp(np.arange(90) // 6 % 2 + RNG.normal(0, 0.4, 90)), "wind": RNG.normal(size=90)},
    pd.date_range("2020", periods=90, freq="h"),
)
DATA.iloc[[64, 65, 71], 0] = np.nan
ASKED = {"kind": "exceedance", "threshold": 3, "horizons": [1, 4], "progressbar": False}


def built(formula="wind", **options):
    priors = CHAIN | {"mu": [0, 1], "sigma2": 0.2, "beta_hazard": 0.8, "slope": 0.3}
    priors |= {"rho": 0.6} if options else {}
    how = {"hazard": formula, "mean": formula, "transform": "log"}
    return hsmm.build_model(DATA[:60], "y", n_states=2, priors=priors, **how, **options)


@pytest.mark.parametrize("formula", ["wind", "daily() + mean(wind, 3)"])
@pytest.mark.mostly_slow
def test_each_chance_is_what_would_have_been_said_at_its_origin(formula):
    model = built(formula)
    held = hsmm.backtest(NOTHING, DATA[60:], model, every=12, **ASKED)
    with pytest.warns(hsmm.FitWarning, match="really came"):
        told = hsmm.backtest(NOTHING, DATA[60:], model, every=12, known_covariates=True, **ASKED)
    assert (held.attrs["known_covariates"], told.attrs["known_covariates"]) == (False, True)
    for n in (60, 72):
        for record, future in [(held, None), (told, DATA[n:][["wind"]])]:
            said = hsmm.exceedance(NOTHING, 3, [1, 4], model, new_data=DATA[60:n], future=future)
            found = record.xs(DATA.index[n - 1], level="origin")["chance"]
            np.testing.assert_allclose(found, said["mean"], atol=1e-9)


@pytest.mark.slow
def test_noise_with_memory_goes_on_from_each_origins_last_reading():
    model, idata = built(emission="ar1"), no_parameters(100)
    record = hsmm.backtest(
        idata, DATA[60:76], model, every=6, max_draws=None, random_seed=0, **ASKED
    )
    for n in (66, 72):
        said = hsmm.exceedance(idata, 3, [1, 4], model, new_data=DATA[60:n], max_draws=20)
        found = record.xs(DATA.index[n - 1], level="origin")["chance"]
        np.testing.assert_allclose(found, said["mean"], atol=0.035)


def test_the_record_against_a_calculation_by_hand():
    record = hsmm.backtest(NOTHING, DATA[60:], built(), every=1, **ASKED)
    y, rows = DATA["y"], record.xs(4, level="horizon").droplevel("event")
    ahead = y[::-1].rolling(4, min_periods=3).max()[::-1].shift(-1)
    outcome = (ahead > 3).astype(float).where(ahead.notna())
    np.testing.assert_array_equal(rows["outcome"], outcome[rows.index])
    np.testing.assert_array_equal(rows["persistence"], y.ffill()[rows.index] > 3)
    np.testing.assert_allclose(rows["base_rate"], (outcome[:56].sum() + 0.5) / 57)

    logs = np.log(y.to_numpy())
    line = stats.linregress(logs[:59], logs[1:60])
    spread = np.std(logs[1:60] - line.slope * logs[:59])
    chance = stats.norm.sf(np.log(3), line.intercept + line.slope * logs[59:64], spread)
    np.testing.assert_allclose(record.xs(1, level="horizon")["ar1"][:5], chance, atol=0.025)

    skill = pd.DataFrame(record.attrs["skill"]).set_index(["horizon", "forecast"]).loc[4]
    rows = rows.dropna()
    own, other = ((rows[x] - rows["outcome"]) ** 2 for x in ("chance", "base_rate"))
    assert skill.loc["hsmm", "brier"] == pytest.approx(own.mean())
    assert skill.loc["base_rate", "skill"] == pytest.approx(1 - own.mean() / other.mean())
    assert skill.loc["hsmm", "brier_se"] == pytest.approx(stats.sem(own), rel=0.5)
    assert "y above 3" in repr(record)
    assert hsmm.plot_reliability(record)[0].get_title() == "y above 3"
    plt.close("all")


@pytest.mark.slow
def test_members_in_one_frame_are_an_ensemble_or_an_error():
    model, members = built(), [DATA[60:64][["wind"]] + k for k in (0, 3)]
    expected = hsmm.exceedance(NOTHING, 3, 4, model, future=members)
    frame = pd.concat([x.assign(member=k) for k, x in enumerate(members)])
    pd.testing.assert_frame_equal(hsmm.exceedance(NOTHING, 3, 4, model, future=frame), expected)
    with pytest.raises(ValueError, match="more than once"):
        hsmm.exceedance(NOTHING, 3, 4, model, future=pd.concat(members))


def test_a_threshold_and_its_kind_go_together():
    for options in ({"kind": "exceedance"}, {"threshold": 3}):
        with pytest.raises(ValueError, match="needs a `threshold`"):
            hsmm.backtest(NOTHING, DATA[60:], built(), **options)
