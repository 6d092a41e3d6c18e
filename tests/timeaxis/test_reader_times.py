"""Times that could be misread without a sign: each is read rightly, or refused."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm

RNG = np.random.default_rng(0)
HOURS = pd.date_range("2019-06-01", periods=100, freq="h")
DAYS = pd.date_range("2019-05-01", periods=100)
MONTHS = pd.date_range("2005-01-01", periods=100, freq="MS")
WEEKS = pd.date_range("2015-01-05", periods=100, freq="7D")
Y = 10.5 + np.arange(100)
HOUR = pd.Timedelta("1h")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        if isinstance(content, dict):
            content = pd.DataFrame({"y": Y} | content).iloc[:, np.r_[1 : len(content) + 1, 0]]
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "file").write_text(text)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return hsmm.read_series(tmp_path / "file", **options)

    return read


def assert_at(frame, times):
    assert frame["y"].tolist() == Y.tolist()
    assert (frame.index == times).all()


@pytest.mark.parametrize(
    ("grid", "late", "step"),
    [
        (DAYS, (21 * 60, 24 * 60), "1D"),
        (DAYS, (22 * 60, 24 * 60 + 10), "1D"),
        (HOURS, (53, 60), "1h"),
        (HOURS, (53, 60), "1D"),
        (WEEKS, (-1440, 1440), "7D"),
    ],
)
def test_step_is_resample(grid, late, step, read):
    times = grid + pd.to_timedelta(RNG.integers(*late, 100), "min")
    expected = pd.Series(Y, times).resample(step).max().dropna()
    assert read({"time": times}, y="y", step=step)["y"].dropna().to_dict() == expected.to_dict()


def test_a_zone_column_does_not_move_utc(read):
    utc = pd.date_range("2019-11-01", periods=100, freq="h", tz="UTC")
    names, wall = utc.tz_convert("America/New_York").strftime("%Z"), utc.tz_localize(None)
    for times in ({"datetime_utc": wall}, {"time": [int(x.timestamp()) for x in utc]}):
        assert_at(read(times | {"tz": names}), wall)
        assert_at(read(times | {"tz": names}, timezone="America/New_York"), utc)


@pytest.mark.parametrize(("name", "hours"), [("time (UTC-3.5)", 3.5), ("time_utc_minus_5", 5)])
def test_offsets_in_names(name, hours, read):
    assert_at(read({name: HOURS}, timezone="UTC"), HOURS.tz_localize("UTC") + hours * HOUR)


@pytest.mark.parametrize(
    "options", [{}, {"step": "1month"}, {"time_format": "%Y-%m-%d %H:%M:%S%z"}]
)
def test_local_midnights_keep_their_date(options, read):
    assert_at(read({"date": MONTHS.tz_localize("Europe/Berlin")}, **options), MONTHS)


@pytest.mark.parametrize("converted", ["%m/%d/%Y", "%Y-%d-%m"])
@pytest.mark.parametrize("order", [1, -1])
def test_dates_that_a_spreadsheet_half_converted(converted, order, read):
    dates = np.where(DAYS.day <= 12, DAYS.strftime(converted), DAYS.strftime("%d/%m/%Y"))
    with pytest.raises(ValueError, match="day and month swapped"):
        read({"date": dates[::order]})


@pytest.mark.parametrize("times", [DAYS, HOURS])
def test_rows_that_are_merely_out_of_order_are_sorted(times, read):
    rows = pd.DataFrame({"date": times.strftime("%d/%m/%Y %H:%M"), "y": Y})
    for mixed in (rows.sort_values("date"), rows.sample(frac=1, random_state=0), rows[::-1]):
        assert_at(read(mixed, dayfirst=True), times)


def test_days_that_may_count_from_1970_stay_numbers(read):
    days = 17532 + np.arange(100)
    frame = read({"date": days})
    assert_at(frame, days)
    assert "days since 1970-01-01" in " ".join(frame.attrs["notes"])
    assert_at(read({"days since 1970-01-01": days}), pd.date_range("2018", periods=100))


def spelled(times, **formats):
    return {name: times.strftime(x) for name, x in formats.items()}, times


HALF_PAST = HOURS + HOUR / 2
NEW_YEAR = pd.date_range("2019", periods=100, freq="6h")
QUARTERS = pd.date_range("1990", periods=100, freq="QS")
SUNDAYS = pd.date_range("2013-12-29", periods=100, freq="7D")


@pytest.mark.parametrize(
    ("content", "times"),
    [
        spelled(HOURS, Date="%Y-%m-%d", Hour="%I", AMPM="%p"),
        spelled(HALF_PAST, Date="%Y-%m-%d", Hour="%I", Minute="%M", AMPM="%p"),
        spelled(HALF_PAST, Date="%Y-%m-%d", Time="%I:%M", AMPM="%p"),
        spelled(HALF_PAST, Date="%Y-%m-%d", Time="%H.%M"),
        spelled(HALF_PAST, Date="%Y-%m-%d", hh="%H", mm="%M"),
        spelled(HOURS, date="%m.%d.%Y %H:%M"),
        spelled(HOURS, date="%d.%m.%Y %H:%M"),
        spelled(MONTHS, date="%m.%d.%Y"),
        spelled(MONTHS, date="%Y.%m"),
        spelled(WEEKS, week="%G%V"),
        spelled(WEEKS, date="%G%V"),
        spelled(WEEKS, week="%y%m%d"),
        ({"epiweek": np.r_[201401:201454, 201501:201548]}, SUNDAYS),
        ({"time": QUARTERS.year + QUARTERS.quarter / 10}, QUARTERS),
        ({"Date": HOURS.date, "Hour": HOURS.hour + 0.5}, HALF_PAST),
        ({"Year": 2019, "DOY": np.arange(100) / 4}, NEW_YEAR),
        ({"date": HOURS.date, "time": HOURS - HOURS.normalize()}, HOURS),
        ({"days_since_2019_05_01": np.arange(100)}, DAYS),
        ({"Date": (HOURS - HOUR).date, "Time": HOURS.time}, HOURS),
        ({"Date": HOURS.date, "UTC Time": (HOURS + 7 * HOUR).time, "Time": HOURS.time}, HOURS),
    ],
)
def test_spellings_of_the_time(content, times, read):
    assert_at(read(content), times)


def test_a_clock_of_another_zone_is_refused(read):
    with pytest.raises(ValueError, match="`time` a date and a clock of one zone"):
        read({"Date": HOURS.date, "UTC Time": (HOURS + 7 * HOUR).time})


def test_a_part_of_the_time_is_not_offered_as_a_sequence(read):
    with pytest.raises(ValueError, match="'Time': add it to `time`"):
        read({"Date": HOURS.date, "Time": HOURS.strftime("%HH 0M 0S")}, time="Date")


@pytest.mark.parametrize("second", ["date.1", "when"])
def test_tables_side_by_side(second, read):
    content = {"date": DAYS - 480 * HOUR, "x": Y, second: DAYS}
    with pytest.raises(ValueError, match=r"side by side.*`time`"):
        read(content, y="y")
    assert_at(read(content, time=second, y="y"), DAYS)
    assert read(content, y="x").index[0] == content["date"][0]
    assert_at(read(content | {"date": DAYS}), DAYS)


@pytest.mark.parametrize(
    "measured",
    [{"mm": HOURS.hour % 5 / 4}, {"mm": HOURS.hour % 5}, {"Min": 14 + HOURS.hour % 7, "Max": 25}],
)
def test_measurements_are_not_minutes(measured, read):
    frame = read({"Date": HOURS.date, "Hour": HOURS.hour} | measured)
    assert_at(frame, HOURS)
    assert list(frame) == [*measured, "y"]


@pytest.mark.parametrize(
    ("rules", "names"),
    [
        ({"y": ["mean"], "x": ["max"]}, ["y", "x"]),
        ({"y": ["mean", "max"]}, ["y (mean)", "y (max)"]),
    ],
)
def test_a_header_of_several_levels(rules, names, read):
    table = pd.DataFrame({"y": Y, "x": Y}, HOURS.rename("time")).resample("h").agg(rules)
    assert read(table.to_csv()).to_dict("list") == dict.fromkeys(names, Y.tolist())


@pytest.mark.parametrize(
    ("spelling", "start", "end"),
    [
        ("%Y-%m-%d", "06/02/2019", "06/05/2019"),
        ("%Y-%m-%d", "02.06.2019", "05.06.2019"),
        ("%d/%m/%Y", "02/06/2019", "05/06/2019"),
    ],
)
def test_a_period_in_either_order(spelling, start, end, read):
    frame = read({"date": DAYS.strftime(spelling)}, start=start, end=end)
    assert list(frame.index) == list(pd.date_range("2019-06-02", "2019-06-05"))
    assert "`dayfirst`" in " ".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    "values", [np.r_[99, np.arange(99) ** 4 // 300_000 / 10], np.full(100, 99)]
)
def test_a_99_that_may_be_a_reading_stays(values, read):
    frame = read({"date": DAYS, "x": values})
    assert frame["x"].tolist() == values.tolist()
    assert "'x' holds 99" in " ".join(frame.attrs["notes"])
