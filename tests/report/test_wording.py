"""Rounding and calendars must not change what a sentence says."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pymc_hsmm.report.drivers import _at_entry, _during
from pymc_hsmm.report.regime_descriptions import _readings
from pymc_hsmm.report.wording import Calendar
from pymc_hsmm.timeaxis.clock import Clock


def calendar_of(times):
    index = pd.DatetimeIndex(np.array(times, "M8[us]"))
    return Calendar(index, Clock.of(index, [len(index)]))


@pytest.mark.parametrize(("floor", "top", "text"), [(4, 120, "4 to 90"), (0.4, 9, "0.4 to 7")])
def test_a_median_at_the_floor_is_not_rounded_away(floor, top, text):
    observation = SimpleNamespace(family=SimpleNamespace(circular=False))
    column = SimpleNamespace(name="y", levels=[], standardized=False, observation=observation)
    y = np.r_[[floor] * 60, np.linspace(1.25 * floor, top, 40)]
    assert _readings(column, y) == f"y is about {floor}, mostly {text}"


def test_a_clear_ratio_is_not_rounded_to_no_effect_or_to_nothing():
    assert _during(np.array([1.001, 1.004, 1.007])).endswith("1.004 (95% range 1.001 to 1.007)")
    assert _during(np.array([0.9991, 0.9995, 0.9999])).endswith("(95% range 0.9991 to 0.9999)")
    text = _at_entry(np.array([0.001, 0.004, 0.01]), np.nan, None)
    assert text == "lasts 0.004 times as long (95% range 0.001 to 0.01)"


@pytest.mark.parametrize(
    ("frequency", "steps", "length", "later"),
    [
        ("28D", 13, "364 days", "31 Dec 2019"),
        ("30D", 12, "360 days", "27 Dec 2019"),
        ("MS", 13, "13 months", "Feb 2020"),
        ("SMS", 24, "12 months", "1 Jan 2020"),
        ("SMS", 2, "30 days", "1 Feb 2019"),
        ("14D", 24, "336 days", "3 Dec 2019"),
    ],
)
def test_steps_of_about_a_month(frequency, steps, length, later):
    calendar = calendar_of(pd.date_range("2019", periods=40, freq=frequency))
    assert (calendar.length(steps), calendar.after(0, steps)) == (length, later)


@pytest.mark.parametrize(("days", "later"), [((1, 11, 21), "21 Dec"), ((10, 20, 31), "31 Dec")])
def test_dekads(days, later):
    months = pd.date_range("2019", periods=12, freq="MS")
    calendar = calendar_of([month + pd.DateOffset(day=day) for month in months for day in days])
    assert (calendar.length(36), calendar.after(35, 36)) == ("12 months", f"{later} 2020")
