import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.models.continuation import continuation
from pymc_hsmm.models.frame_json import frame_from_json, frame_to_json
from pymc_hsmm.posterior.link import description_of
from pymc_hsmm.timeaxis.clock import following_times, regular_times

RNG = np.random.default_rng(0)
PLAIN = pd.DataFrame(
    {
        "y": RNG.poisson(5, 40),
        "par": RNG.integers(0, 250, 40),
        "damp": RNG.integers(30, 100, 40),
        "rain": RNG.random(40) < 0.4,
        "site": RNG.choice(["field", "wood"], 40).astype(object),
    }
)
DAYS = pd.date_range("2020-01-20", periods=40)
TIMES = {
    "datetime": DAYS,
    "zoned": pd.date_range("2020-03-10", periods=40, tz="Europe/Paris"),
    "text": DAYS.astype(str),
    "day_first": DAYS.strftime("%d/%m/%Y"),
    "date": pd.Index(DAYS.date),
    "compact": DAYS.strftime("%Y%m%d").astype(int),
    "period": DAYS.to_period("D"),
    "timedelta": DAYS - DAYS[0],
    "float": pd.Index(np.arange(40) / 10),
    "workdays": pd.DatetimeIndex(list(pd.bdate_range("2020-01-01", periods=40))),
    "month_ends": pd.DatetimeIndex(list(pd.date_range("2020-01-31", periods=40, freq="ME"))),
    "month_starts": pd.DatetimeIndex(list(pd.date_range("2020-01-01", periods=40, freq="MS"))),
}


def describe(data, *formula, **options):
    return description_of(hsmm.build_model(data, "y", *formula, n_states=2, **options))


@pytest.mark.parametrize(
    "types",
    [
        {"y": "uint8", "par": "uint8", "damp": "int8"},
        {"y": "Int16", "par": "Int16", "damp": "Float32", "rain": "boolean", "site": "string"},
        {"y": object, "par": "float16", "site": pd.CategoricalDtype(["city", "field", "wood"])},
        {"par": "int16[pyarrow]", "rain": "bool[pyarrow]", "site": "string[pyarrow]"},
    ],
)
def test_any_dtype_gives_what_its_plain_form_gives(types):
    formula = "par * damp + I(par ** 2) + rain + site"
    plain, odd = describe(PLAIN, formula), describe(PLAIN.astype(types), formula)
    square = (PLAIN["par"] ** 2).shift().bfill()
    np.testing.assert_allclose(
        odd.designs["X"].to_frame()["I(par ** 2)"], (square - square.mean()) / square.std()
    )
    assert odd.designs["X"].columns == plain.designs["X"].columns
    for description in (plain, odd):  # as the first frame, and as a later one
        arrays = description.arrays(description.admit(PLAIN.astype(types)), [40])
        np.testing.assert_allclose(arrays["X"], plain.designs["X"], atol=1e-12)
        np.testing.assert_array_equal(arrays["y"], PLAIN["y"])


def test_a_stateful_transform_keeps_its_state_wherever_it_stands():
    description = describe(PLAIN, "I(center(par) * center(par) + scale(damp) * scale(par))")
    later = PLAIN.assign(par=PLAIN["par"] + 500)
    par, damp = later["par"] - PLAIN["par"].mean(), PLAIN["damp"] - PLAIN["damp"].mean()
    expected = par**2 + damp * par / PLAIN["damp"].std() / PLAIN["par"].std()
    found = description.formulas["X"](description.admit(later), [40])
    np.testing.assert_allclose(found.iloc[:, 0], expected)


@pytest.mark.parametrize("kind", TIMES)
def test_times_of_any_type_are_checked_and_continued(kind):
    labels = TIMES[kind].rename("t")
    whole, _ = regular_times(labels, [40])
    past, clock = regular_times(labels[:30], [30])
    for given in (None, labels[30:]):
        found = following_times(given, past, clock, 10)
        assert found.equals(whole[30:]) or np.allclose(found, whole[30:])
    for wrong in (labels[31:], labels[28:], labels[30:].delete(4)):
        with pytest.raises(ValueError, match=r"must start|not regular"):
            following_times(wrong, past, clock, len(wrong))
    for rows in (np.delete(np.arange(40), range(10, 16)), np.r_[:20, 19:39], np.r_[20:40, :20]):
        with pytest.raises(ValueError, match="not regular"):
            describe(PLAIN.assign(t=labels).iloc[rows], time="t")


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.mostly_slow
def test_a_stored_frame_comes_back_exactly(kind):
    data = PLAIN.assign(t=TIMES[kind], y=PLAIN["y"].where(PLAIN["rain"]) / 3)
    data["site"] = pd.Categorical(data["site"], ["wood", "field"])
    frame = describe(data, "site + rain + par", time="t").frame
    pd.testing.assert_frame_equal(frame_from_json(frame_to_json(frame)), frame, check_exact=True)


@pytest.mark.parametrize("frequency", ["SMS", "SME", "SMS-16"])
def test_two_fixed_days_a_month_and_a_flag_given_as_numbers(frequency):
    times = pd.date_range("2020-01-01", periods=42, freq=frequency)
    data = pd.DataFrame({"y": np.arange(40.0) % 7, "ice": np.arange(40) % 3 == 0}, list(times[:40]))
    description = description_of(hsmm.build_model(data, "y", "ice", 2))
    later = [
        continuation(description, None, pd.DataFrame({"ice": values}), 2)
        for values in ([True, False], [1.0, 0.0])
    ]
    assert list(later[0].time) == list(times[40:])
    np.testing.assert_array_equal(later[0].rows["X"], later[1].rows["X"])
