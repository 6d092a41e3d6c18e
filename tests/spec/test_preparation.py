import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.spec.formula import Formula

WEATHER = pd.DataFrame({"a": [1.0, 4, 2, 8, 5, 7], "b": [0.0, 1, 0, 0, 1, 3]})


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 1, 4, 2, 8, 5]),
        ({"initial": {"a": 9, "b": 0}}, [9, 1, 4, 2, 8, 5]),
        ({"window": 2}, [1, 1, 2.5, 3, 5, 6.5]),
        ({"window": 3, "summary": "max"}, [1, 1, 4, 4, 8, 8]),
        ({"window": 2, "summary": np.ptp}, [0, 0, 3, 2, 6, 3]),
        ({"window": 2, "summary": "sum", "lengths": [3, 3]}, [1, 1, 5, 8, 8, 13]),
    ],
)
def test_row_t_summarises_the_steps_before_it(options, expected):
    design = hsmm.duration_design(WEATHER, standardize=False, **options)
    assert design.columns == ["intercept", "a", "b"]
    np.testing.assert_allclose(design[:, :2], np.c_[np.ones(6), expected])


def test_future_rows_keep_the_scaling():
    design = pickle.loads(pickle.dumps(hsmm.duration_design(WEATHER[:4], window=2)))
    np.testing.assert_allclose(design[:, 1:].std(axis=0, ddof=1), 1)
    raw = hsmm.duration_design(WEATHER, window=2, standardize=False).to_frame()
    np.testing.assert_allclose(
        design.future(WEATHER[4:]), ((raw - design.center) / design.scale)[4:]
    )


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1, 2, np.nan, 4, 5, 6], "`c` is nan at row 2"),
        ([3] * 6, "`c` is constant"),
        (list("uvwxyz"), "`c` is not numeric"),
    ],
)
def test_bad_covariates_are_named(column, message):
    with pytest.raises(ValueError, match=message):
        hsmm.duration_design(WEATHER.assign(c=column))


def test_formula_terms():
    frame = WEATHER.assign(**{"max": list("xyxyzz"), "it's __import__('os')": 2 * WEATHER["a"]})
    frame.index = pd.date_range("2020-01-01", periods=6, freq="6h")
    text = "a:b + C(max) + mean(a, '12h') + lag(b) + daily() + yearly() + bs(a, df=4)"
    text += " + I(`it's __import__('os')` ** 2)"
    formula = Formula(text, frame.columns)
    terms = formula(frame, [4, 2])
    np.testing.assert_allclose(terms["a:b"], frame["a"] * frame["b"])
    np.testing.assert_allclose(terms["C(max)[T.z]"], [0, 0, 0, 0, 1, 1])
    np.testing.assert_allclose(terms["mean(a, '12h')"], [1, 2.5, 3, 5, 5, 6])
    np.testing.assert_allclose(terms["lag(b)"], [0, 0, 1, 0, 1, 1])
    np.testing.assert_allclose(terms["daily()[cos1]"], [1, 0, -1, 0, 1, 0], atol=1e-12)
    np.testing.assert_allclose(terms["I(it's __import__('os') ** 2)"], 4 * frame["a"] ** 2)
    pd.testing.assert_frame_equal(formula(frame[:4], [4]), terms[:4])  # knots and levels are kept
    assert np.isfinite(formula(frame.assign(a=99.0), [6])).all(axis=None)
    with pytest.raises(ValueError, match="categories"):
        formula(frame.assign(max="new"), [6])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('marker', 'w')", "not allowed"),
        ("{a.to_csv('marker')}", "not allowed"),
        ("I((a).to_csv('marker'))", "not allowed"),
        ("I([open('marker', 'w') for b in a])", "Cannot read"),
        ("I(a + 9**9**9)", "not allowed"),
        ("b ~ a", "right-hand side"),
        ("a + (", "Cannot read"),
        ("0 + a", "intercept"),
        ("A", "Did you mean 'a'"),
        ("log(b)", r"`log\(b\)` is -inf at row 0"),
        ("daily()", "needs timestamps"),
    ],
)
def test_formulas_that_are_refused(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        Formula(text, WEATHER.columns)(WEATHER, [6])
    assert not list(tmp_path.iterdir())


def test_level_equals_carpenters(data_folder):
    data = pd.read_csv(data_folder / "mendota_2021_minute.csv.gz")
    np.testing.assert_allclose(
        hsmm.standardized_level(data["bga"])[10:], data["stdlevel_carpenter"][10:], atol=1e-8
    )


def test_level_gaps_shift_and_training_part():
    rfu = np.exp(np.random.default_rng(0).normal(size=60).cumsum() / 5)
    level = hsmm.standardized_level(np.insert(rfu, 20, np.nan))
    np.testing.assert_array_equal(np.delete(level, 20), hsmm.standardized_level(rfu))
    assert np.isnan(level[20])
    np.testing.assert_array_equal(
        hsmm.standardized_level(rfu, n_train=40)[:40], hsmm.standardized_level(rfu[:40])
    )
    low = rfu - rfu.min()
    with pytest.raises(ValueError, match=f"row {rfu.argmin()}"):
        hsmm.standardized_level(low)
    np.testing.assert_allclose(
        hsmm.standardized_level(low, shift=True), hsmm.standardized_level(low + 1)
    )


def test_simulated_stays_follow_their_covariates_and_noise():
    data, truth = hsmm.simulate_lake(60_000, ar=0.6, random_seed=0)
    state = data["state"].to_numpy()
    starts = np.flatnonzero(np.diff(state, prepend=-1))
    rates = np.exp(hsmm.duration_design(data.iloc[:, 2:]) @ truth["beta"].T)[starts, state[starts]][
        :-1
    ]
    z = (np.diff(starts) - rates) / np.sqrt(rates)
    assert abs(z.mean()) < 0.12
    assert z.std() == pytest.approx(1, abs=0.08)
    noise = (data["y"] - truth["mu"][state]) / np.sqrt(truth["sigma2"][state])
    assert noise.autocorr() == pytest.approx(0.6, abs=0.025)
