"""What the reader guesses is right and noted; what it refuses comes with advice that works."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.readers import packing

HOURS = pd.date_range("2021-06-14", periods=40, freq="h", name="time", unit="us")
RNG = np.random.default_rng(0)
Y = RNG.uniform(2, 15, 40).round(2)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(index=False)
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return hsmm.read_series(tmp_path / "file", **options)

    return read


def notes(frame):
    return " ".join(frame.attrs["notes"])


def with_cells(values, cell, rows=(5, 6, 20)):
    return [cell if i in rows else x for i, x in enumerate(values)]


@pytest.mark.parametrize(
    ("values", "cell", "missing"),
    [
        (Y, 99.0, True),
        (Y * 24, 999, True),
        (Y + 1000, 9999.0, True),
        (Y * 1000, -999, True),
        (Y - 8, -99.9, True),
        (Y * 24, 99, False),  # a bearing
        (Y + 84, 99.9, False),  # humidity
        (Y + 1005, 999.9, False),  # a deep low
        (Y * 700, 9999, False),
    ],
)
def test_a_sentinel_is_missing_only_if_it_can_be_nothing_else(values, cell, missing, read):
    content = {"time": HOURS, "y": with_cells(values.round(2), cell)}
    frame = read(content)
    assert frame["y"].count() == 40 - 3 * missing
    assert not missing or "as missing, 3 time(s)" in notes(frame)
    assert read(content, na_values={"Y": []})["y"].iloc[5] == cell


@pytest.mark.parametrize("cell", ["-1.5", "(1.5)", "1.5-", "−1,5", "-0.15D+01", "-\uff11.\uff15"])
def test_spellings_of_a_number(cell, read):
    assert read({"time": HOURS, "y": with_cells(Y, cell)}, y="y")["y"].iloc[5] == -1.5


def test_marks_by_column(read):
    content = {"time": HOURS, "a": with_cells(Y, 7), "b": with_cells(with_cells(Y, 7), "x", [0])}
    frame = read(content, na_values={"a": 7, "*": ["x"]})
    assert frame.count().to_dict() == {"a": 37, "b": 39}
    with pytest.raises(ValueError, match="no column 'c'"):
        read(content, na_values={"c": 7})


def test_a_covariate_that_is_mostly_a_mark_is_not_text(read):
    content = {"time": HOURS, "x": with_cells(Y, "ERR", np.flatnonzero(np.arange(40) % 3))}
    with pytest.raises(ValueError, match=r"'ERR' at line 3.*`na_values`"):
        read(content, covariates="x")
    assert read(content, covariates="x", na_values="ERR")["x"].iloc[3] == Y[3]


def test_a_detection_limit_is_not_called_missing(read):
    with pytest.raises(ValueError, match=r"not missing.*`censored`"):
        read({"time": HOURS, "y": with_cells(Y, "<0.5")}, y="y")


def test_codes_are_held_and_labels_kept(read):
    content = {"time": HOURS, "gate": with_cells(np.arange(40) // 6 % 2 * 2, "")}
    content |= {"rain": with_cells(["none", "M"] * 20, ""), "y": ["TRUE", "FALSE"] * 20}
    frame = read(content, y="y", covariates=["gate", "rain"])
    assert frame.iloc[4:8].to_dict("list") == {
        "y": [1, 0, 1, 0],
        "gate": [0, 0, 0, 2],
        "rain": ["none", "none", "none", "M"],
    }


def test_labels_that_are_alike_as_numbers_stay_apart(read):
    frame = read({"plot": np.repeat(["1.1", "1.10"], 20), "y": Y}, sequence="plot")
    assert frame.groupby("plot").size().to_dict() == {"1.1": 20, "1.10": 20}


@pytest.mark.parametrize(
    ("frequency", "spelling"),
    [
        ("MS", "%Y%m"),
        ("MS", "%Y-%m"),
        ("MS", "%b %Y"),
        ("MS", "%d/%m/%Y"),
        ("ME", "%Y-%m-%d"),
        ("QS", "%Y-%m-%d"),
        ("YS", "%Y-%m-%d"),
        ("SMS", "%Y-%m-%d"),
        ("SMS-16", "%Y-%m-%d"),
        ("SME", "%d.%m.%Y"),
        ("W-MON", "%G-W%V"),
        ("28D", "%Y-%m-%d"),
        ("D", "%Y%j"),
        ("D", "%y%m%d"),
        ("D", "%d%m%Y"),
        ("250ms", "%Y-%m-%d %H:%M:%S.%f"),
    ],
)
def test_calendars(frequency, spelling, read):
    grid = pd.date_range("2018-01-01", periods=40, freq=frequency, name="time", unit="us")
    expected = pd.DataFrame({"y": Y}, grid)
    kept = expected if spelling == "%d/%m/%Y" else expected.drop(grid[[7, 8]])
    frame = read({"date": kept.index.strftime(spelling), "y": kept["y"]})
    pd.testing.assert_frame_equal(frame, kept.reindex(grid), check_freq=False)


def test_two_digit_years_stay_in_one_run(read):
    grid = pd.date_range("1960-01-15", periods=40, freq="182D", unit="us")
    assert list(read({"date": grid.strftime("%m/%d/%y"), "y": Y}).index) == list(grid)


@pytest.mark.parametrize(
    ("name", "cells", "first", "step"),
    [
        ("elapsed (s)", 36000 + 10 * np.arange(42), 36000, 10),
        ("time", 40000 + 60 * np.arange(42), 40000, 60),
        ("year", 1980 + np.arange(42), 1980, 1),
        ("doy", (150 + np.arange(42) / 1440).round(6), 150, 1 / 1440),
        ("Time", [f"{(22 + i) % 24}:00:00" for i in range(42)], 79200, 3600),
    ],
)
def test_times_without_a_date_keep_their_gaps(name, cells, first, step, read):
    frame = read({name: np.delete(cells, [9, 10]), "y": Y})
    np.testing.assert_allclose(frame.index, first + step * np.arange(42), rtol=1e-8)
    np.testing.assert_array_equal(frame["y"], np.insert(Y, 9, [np.nan] * 2))


def test_days_of_the_year_that_start_again_are_not_sorted(read):
    content = {"doy": (345 + np.arange(40)) % 365 + 1, "y": Y}
    with pytest.raises(ValueError, match="turn back at line 22"):
        read(content)
    assert "turn back at line 22" in notes(read(content, time="doy"))


def test_two_jittered_rows(read):
    frame = read("time,y\n2021-06-14 00:00:01,1\n2021-06-14 01:00:02,2\n")
    assert list(frame.index) == list(HOURS[:2])


def test_a_restart_does_not_stretch_the_step(read):
    content = {"time": HOURS[:20].append(HOURS[20:] + pd.Timedelta("25min")), "y": Y}
    with pytest.raises(ValueError, match=r"whose step is 1h.*`step`"):
        read(content)
    expected = pd.DataFrame({"y": Y}, HOURS)
    pd.testing.assert_frame_equal(read(content, step="1h"), expected, check_freq=False)


def test_a_counter_with_gaps_earns_a_warning(read):
    frame = read({"obs": np.delete(np.arange(42), [9, 10]), "y": Y}, y="y")
    assert len(frame) == 40
    assert "'obs' may count time" in notes(frame)


def test_the_time_of_a_daily_maximum_is_not_the_clock(read):
    days = pd.date_range("2021-06-14", periods=40, unit="us")
    clocks = [f"{hour}:10" for hour in RNG.integers(0, 24, 40)]
    assert list(read({"date": days, "time of max": clocks, "y": Y}).index) == list(days)


@pytest.mark.parametrize("step", [None, "1h"])
@pytest.mark.parametrize("seconds", [(-4, -1), (-3, 4), (0, 150)])
def test_jitter(seconds, step, read):
    late = HOURS + pd.to_timedelta(RNG.integers(*seconds, 40), unit="s")
    frame = read({"time": late, "y": Y}, step=step)
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"y": Y}, HOURS), check_freq=False)


@pytest.mark.parametrize(
    ("cell", "message"),
    [("2021-06-14 05:27:00", "off the regular grid"), ("", "no time"), ("2021-06-1x", "Cannot")],
)
def test_a_few_bad_times_can_be_skipped(cell, message, read):
    content = {"time": with_cells(HOURS.astype(str), cell, [5]), "y": Y}
    with pytest.raises(ValueError, match=f"{message}.*`bad_times`"):
        read(content)
    frame = read(content, bad_times="skip")
    np.testing.assert_array_equal(frame["y"], with_cells(Y, np.nan, [5]))
    assert "line 7" in notes(frame)


def test_irregular_readings_are_not_skipped(read):
    times = HOURS + pd.to_timedelta(RNG.integers(0, 3600, 40), unit="s")
    with pytest.raises(ValueError, match=r"are\. Set `step`"):
        read({"time": times, "y": Y}, bad_times="skip")
    assert read({"time": times, "y": Y}, step="1h")["y"].tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("content", "options", "advice"),
    [
        ({"time": HOURS[:20].repeat(2), "depth": [1, 5] * 20}, {}, "'depth'.*`sequence`"),
        ({"day": HOURS.date, "hour": HOURS.hour}, {"time": "day"}, "`time` to 'day' and 'hour'"),
    ],
)
def test_repeated_times_are_traced_to_their_cause(content, options, advice, read):
    with pytest.raises(ValueError, match=advice) as error:
        read(content | {"y": Y}, y="y", **options)
    assert "`duplicates`" not in str(error.value)


@pytest.mark.parametrize("start", ["2021-03-13 12:00", "2021-11-06 12:00"])
def test_zones(start, read):
    zone = "America/New_York"
    local = pd.date_range(start, periods=40, freq="h", tz=zone, name="time", unit="us")
    wall, names = local.tz_localize(None), local.strftime("%Z")
    expected = pd.DataFrame({"y": Y}, local)
    for times in ({"time": wall, "tz_cd": names}, {"time": wall.astype(str) + " " + names}):
        for given in (zone, None):
            frame = read(times | {"y": Y}, y="y", timezone=given)
            pd.testing.assert_frame_equal(
                frame, expected.tz_convert(given or "UTC"), check_freq=False
            )
    standard = {"Date Time, GMT-05:00": local.tz_convert("Etc/GMT+5").tz_localize(None), "y": Y}
    pd.testing.assert_frame_equal(read(standard, timezone=zone), expected, check_freq=False)
    two = {"time": wall.repeat(2), "site": ["a", "b"] * 40, "y": Y.repeat(2)}
    assert list(read(two, sequence="site", timezone=zone).index) == 2 * list(local)
    if start < "2021-06":
        assert "set `timezone`" in notes(read({"time": wall, "y": Y}))


def test_a_second_table_with_other_columns_is_refused(read):
    one, other = (
        {"time": HOURS[:20], "a": Y[:20], "b": 1},
        {"time": HOURS[20:], "b": 1, "a": Y[20:]},
    )
    with pytest.raises(ValueError, match="Line 22 starts a table with other columns"):
        read("".join(pd.DataFrame(x).to_csv(index=False) for x in (one, other)))


def test_decimal_commas_among_commas_are_refused(read):
    lines = [f"{time},{y:.2f}".replace(".", ",") for time, y in zip(HOURS, Y, strict=True)]
    with pytest.raises(ValueError, match="semicolons"):
        read("\n".join(["time,y", *lines]))


def test_columns_without_a_name_of_their_own(read):
    body = pd.DataFrame({"time": HOURS, "a": 1, "b": Y, "c": 3}).to_csv(index=False, header=False)
    with pytest.raises(ValueError, match="no header"):
        read("# made by a logger\n" + body, y="level")
    assert read("# made by a logger\n" + body)["column3"].tolist() == Y.tolist()
    assert read("# made by a logger\n" + body, y="column3")["column3"].tolist() == Y.tolist()
    assert list(read("time,u,u,\n" + body)) == ["u (2)", "u (3)", "column4"]
    with pytest.raises(ValueError, match=r"Name one of \['u \(2\)', 'u \(3\)'\]"):
        read("time,u,u,\n" + body, y="u")


def test_a_file_that_ends_inside_a_number(read):
    content = pd.DataFrame({"time": HOURS, "y": Y + 1000}).to_csv(index=False, float_format="%.2f")
    assert np.isnan(read(content[:-6])["y"].iloc[-1])
    assert read(content[:-1])["y"].count() == 40


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("уровень", "cp1251"), ("hőmérséklet", "cp1250"), ("平均水位", "gb18030"), ("Höhe", "cp850")],
)
def test_legacy_encodings(name, encoding, read):
    content = pd.DataFrame({"time": HOURS, name: Y}).to_csv(index=False).encode(encoding)
    assert read(content, y=name)[name].tolist() == Y.tolist()
    assert "`encoding`" in notes(read(content))
    assert list(read(content, encoding=encoding)) == [name]


def test_faults_far_into_a_long_file(read):
    """They lie outside the sample, and in another of pandas's chunks than the first."""
    times = pd.date_range("2020", periods=300_000, freq="min", unit="us")
    lines = [f"{time},1.234,{i % 7}" for i, time in enumerate(times.to_numpy().astype("M8[s]"))]
    lines[280_001] = lines[280_001][:22]
    lines[280_003] = lines[280_003].replace("1.234", "M")
    lines[280_005] += "\n# restarted"
    frame = read("\n".join(["time,y,x", *lines]), y="y")
    assert frame.index.equals(times)
    assert frame["y"].value_counts().to_dict() == {1.234: 299_998}
    assert "line 280003, cut short" in notes(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: "time,y\n" + "1," * 2_500_000, "Line 2 has over 500,000 bytes"),
        (lambda: gzip.compress(b"1" * 5_000_000, 1), "over 500,000 bytes"),
        (lambda: ("a," * 6000 + "\n") + ("1," * 6000 + "\n") * 3, "over 5,000 columns"),
        (lambda: "a note\n" * 6000 + "time,y\n" + "2021-06-14,1\n" * 99, "lines above its data"),
        (lambda: '{"time": [1, 2]}', "JSON"),
        (lambda: RNG.bytes(5000), "not text"),
    ],
)
def test_limits(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content())


def test_the_limit_on_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(packing, "MAX_BYTES", 100_000)
    with pytest.raises(ValueError, match="over 100,000 bytes when unpacked"):
        read(gzip.compress(b"1\n" * 100_000))


def test_a_workbook_with_titles_and_its_own_types(tmp_path):
    frame = pd.DataFrame({"Date": HOURS.date, "Time": HOURS.time, "y": 1.234, "x": "1,5"})
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Simulated"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="data", startrow=3, startcol=1, index=False)
    found = hsmm.read_series(tmp_path / "book.xlsx", y=["y", "x"])
    expected = pd.DataFrame({"y": 1.234, "x": 1.5}, HOURS)
    pd.testing.assert_frame_equal(found, expected, check_freq=False)
