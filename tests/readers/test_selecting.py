"""`where`, `pivot`, `valid`, `months` and `aggregate`, each against pandas on simulated rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import circmean

import pymc_hsmm as hsmm

HOURS = pd.date_range("2021-06-14", periods=96, freq="h", name="time", unit="us")
WIDE = pd.DataFrame(
    np.random.default_rng(0).uniform(1, 50, (96, 3)).round(2), HOURS, ["no2", "pm25", "o3"]
)
LONG = WIDE.reset_index().melt("time", var_name="parameter")


@pytest.fixture
def read(tmp_path):
    def read(frame, **options):
        frame.to_csv(tmp_path / "file.csv", index=frame.index.name is not None)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = hsmm.read_series(tmp_path / "file.csv", **options)
        read.notes = " ".join(found.attrs["notes"])
        read.warnings = " ".join(str(x.message) for x in caught)
        return found

    return read


def same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_freq=False, check_names=False)


@pytest.mark.parametrize(
    ("labels", "kept", "expected"),
    [
        (["ROUTINE", "SPECIAL"], "routine", [0]),
        (["routine", "ROUTINE.", "other"], "routine", [0, 1]),
        (["a", "A"], "A", [1]),
        ([1, 2, 3], [1, "3.0"], [0, 2]),
        (["x", "y", "z"], "x,z", [0, 2]),
        ([None, "bad"], None, [0]),
        (["NA", "EU"], "NA", [0]),
    ],
)
def test_where_keeps_the_rows_of_some_labels(labels, kept, expected, read):
    kind = np.arange(96) // 8 % len(labels)
    found = read(WIDE.assign(kind=np.array(labels, object)[kind]), y="no2", where={"Kind": kept})
    same(found.dropna(), WIDE.loc[np.isin(kind, expected), ["no2"]])
    assert f"Left out {(~np.isin(kind, expected)).sum()} of 96 row(s)" in read.notes


def test_where_comes_before_all_that_the_other_rows_would_spoil(read):
    summary = pd.DataFrame({"time": "whole month", "no2": ["n/d", "high"] * 400, "kind": "summary"})
    rows = WIDE.reset_index().assign(kind="hourly")
    rows = pd.concat([rows[:50], summary, rows[50:]], ignore_index=True)
    same(read(rows, y="no2", where={"kind": "hourly"}), WIDE[["no2"]])
    with pytest.raises(ValueError, match=r"never 'daily'.*'summary', 'hourly'"):
        read(rows, y="no2", where={"kind": "daily"})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("pivot", [None, ("parameter", "value")])
def test_long_format_reads_as_the_wide_table(seed, pivot, read):
    rng = np.random.default_rng(seed)
    rows = pd.concat([LONG.assign(site="A"), LONG.assign(site="B", value=2 * LONG["value"])])
    rows = rows.sample(frac=0.97 if seed else 1, random_state=rng).reset_index(drop=True)
    found = read(rows, y="no2", columns="o3", sequence="site", pivot=pivot)
    for site, own in rows.groupby("site"):
        expected = own.pivot(index="time", columns="parameter", values="value")[["o3", "no2"]]
        mine = found[found["site"] == site].drop(columns="site")
        np.testing.assert_array_equal(mine.dropna(how="all"), expected.dropna(how="all"))
    assert f"Left out {(rows['parameter'] == 'pm25').sum()} row(s) of others" in read.notes
    assert "Merged" not in read.notes


def test_variables_may_be_codes_or_words_and_have_their_own_options(read):
    rows = LONG.assign(parameter=LONG["parameter"].map({"no2": 42602, "pm25": 88101, "o3": 7}))
    rows["value"] = rows["value"].astype(object).mask(rows["parameter"] == 7, "calm")
    found = read(rows, pivot=("parameter", "value"), valid={"42602": (10, None)})
    np.testing.assert_array_equal(found["42602"], WIDE["no2"].where(WIDE["no2"] >= 10))
    np.testing.assert_array_equal(found["88101"], WIDE["pm25"])
    assert set(found["7"]) == {"calm"}


@pytest.mark.parametrize("options", [{"sequence": "parameter"}, {"duplicates": "mean"}])
def test_variables_are_never_pooled_in_silence(options, read):
    read(LONG, y="value", **options)
    assert "must not be pooled" in read.warnings
    with pytest.raises(ValueError, match="long format") as caught:
        read(LONG, y="value")
    same(read(LONG, y="value", **caught.value.remedy), WIDE[["no2"]].set_axis(["value"], axis=1))


def test_sites_and_kinds_of_record_are_not_mixed_in_silence(read):
    read(WIDE.assign(site=["A", "B"] * 48), y="no2")
    assert "'site' has several labels" in read.warnings
    summaries = WIDE[:4].set_axis(HOURS[::24] + pd.Timedelta("23:59:00")).assign(type="daily")
    rows = pd.concat([WIDE.assign(type="hourly"), summaries])
    read(rows, y="no2", step="1D", aggregate="sum")
    assert "'type' has several labels" in read.warnings
    same(read(rows, y="no2", bad_times="skip"), WIDE[["no2"]])


def test_a_variable_in_two_units_is_named(read):
    read(LONG.assign(unit=["ppb"] * 90 + ["ppm"] * 198), y="no2")
    assert "'no2' comes in several units" in read.warnings


def test_valid_comes_before_merging_and_aggregation(read):
    rows = pd.concat([WIDE, WIDE[:5] + 1000])
    found = read(rows, y="no2", valid={"no2": (5, 45)}, step="6h", aggregate="mean")
    inside = WIDE[["no2"]].where(WIDE[["no2"]].ge(5) & WIDE[["no2"]].le(45))
    same(found, inside.resample("6h").mean())
    assert f"Took {inside['no2'].isna().sum() + 5} of 101 reading(s)" in read.notes


@pytest.mark.parametrize("rule", ["mean", "median", "max", "min", "sum", "first", "last"])
def test_each_rule_is_that_of_pandas_and_an_empty_step_stays_missing(rule, read):
    rows = WIDE.copy()
    rows.iloc[10:20] = np.nan
    found = read(rows, y="no2", columns=["pm25", "o3"], step="4h", aggregate={"O3": rule})
    steps = rows.resample("4h")
    expected = steps.agg({"pm25": "mean", "o3": rule, "no2": "max"}).where(steps.count() > 0)
    same(found, expected)
    assert ("may be too small" in read.warnings) == (rule == "sum")


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("wind_dir", 0, 360),
        ("WDIR", 0, 360),
        ("Heading (deg)", -180, 180),
        ("angle", -np.pi, np.pi),
    ],
)
def test_directions_are_averaged_on_the_circle(name, low, high, read):
    turn = high - low
    values = (np.random.default_rng(1).normal(0, turn / 12, 96) % turn + low).round(4)
    found = read(WIDE.assign(**{name: values}), y=name, step="4h")
    np.testing.assert_allclose(found[name], circmean(values.reshape(-1, 4), high, low, axis=1))


def test_directions_are_merged_and_filled_on_the_circle(read):
    rows = WIDE.assign(bearing=np.arange(96) * 7.5 % 360)
    expected = rows["bearing"].copy()
    rows.iloc[47:50, -1] = [np.nan, 990, np.nan]
    rows.iloc[0, -1] = 350
    rows = pd.concat([rows, rows[:1].assign(bearing=10)])
    found = read(rows, y="no2", covariates="bearing", duplicates="mean")
    np.testing.assert_allclose(found["bearing"], expected, atol=1e-9)
    assert "990" in read.warnings


def test_what_only_looks_like_a_direction_is_left_alone(read):
    values = np.tile([355.0, 5, 350, 12], 24)
    rows = WIDE.assign(vane=values, wind_dir_sd=values, dir=np.arange(96) * 9.5)
    found = read(rows, step="4h")
    np.testing.assert_allclose(found[["vane", "wind_dir_sd"]], 180.5)
    np.testing.assert_allclose(found["dir"], rows["dir"].resample("4h").mean())
    assert "'vane' jumps between 0 and 360" in read.warnings
    found = read(rows, y="vane", step="4h", aggregate={"vane": "circular"})
    np.testing.assert_allclose(found["vane"], circmean(values[:4], 360))


DAYS = pd.date_range("2015-01-01", "2019-12-31", name="time", unit="us")
YEARS = pd.DataFrame({"y": np.random.default_rng(2).normal(size=len(DAYS)).round(3)}, DAYS)


@pytest.mark.parametrize(
    ("months", "first"), [([6, 7, 8], 6), ([1, 2, 11, 12], 11), ([10, 11, 12, *range(1, 10)], 10)]
)
def test_each_season_is_labelled_by_the_year_in_which_it_starts(months, first, read):
    found = read(YEARS.sample(frac=1, random_state=0), y="y", months=months)
    expected = YEARS[DAYS.month.isin(months)]
    start = expected.index - pd.DateOffset(months=first - 1)
    same(found, expected.assign(season=start.year.astype("int64")))
    assert f"Left out {len(YEARS) - len(expected):,} row(s) outside" in read.notes


def test_short_and_empty_seasons_are_named_and_stop_no_other(read):
    rows = YEARS.assign(wind=YEARS["y"].mask(DAYS.year == 2018)).drop(DAYS[DAYS.year == 2017])
    rows.loc["2016-06-04":"2016-12-31", "y"] = np.nan
    rows = pd.concat([rows.assign(lake="A"), YEARS.assign(wind=1.5, lake="B")])
    found = read(rows, y="y", covariates="wind", sequence="lake", months=range(6, 9))
    counts = found.groupby(["lake", "season"], sort=False).size()
    assert list(counts.index) == [("A", 2015), ("A", 2019), *(("B", x) for x in range(2015, 2020))]
    assert set(counts) == {92}
    assert "2016 of lake A (3), 2017 of lake A (none), 2018 of lake A (none)" in read.warnings
    assert len(hsmm.build_model(found, "y", sequence=["lake", "season"]).coords["time"]) == 7 * 92


def test_counts_cover_only_the_chosen_period(read):
    rows = pd.DataFrame({"date": HOURS.date, "hour": HOURS.hour.astype(float), "y": 1.5})
    rows = pd.concat([rows.assign(date=HOURS.date - pd.Timedelta(days=90), hour=np.nan), rows])
    rows.iloc[130, 1] = np.nan
    for period in ({"months": 6}, {"start": "2021-06-01"}):
        found = read(rows.sample(frac=1, random_state=0), y="y", time=["date", "hour"], **period)
        assert found["y"].count() == 95
        assert "Left out the readings in line " in read.warnings


def test_marks_take_the_values_that_they_are_given(read):
    rain = pd.Series(["0.4", "T", "<0.02", "-", "t", "0"] * 16, HOURS)
    found = read(
        WIDE.assign(rain=rain), y="rain", mark_values={"T": 0.005, "rain": {"< 0.02": 0.01, "-": 0}}
    )
    assert found["rain"].tolist() == [0.4, 0.005, 0.01, 0, 0.005, 0] * 16
    assert "Took 'T' in column 'rain' as 0.005, 16 time(s)" in read.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "kind=a"}, "`where` must be a dict"),
        ({"valid": {"no2": 5}}, "a lowest and a highest"),
        ({"valid": {"no2": (5, 1)}}, "must rise"),
        ({"valid": {"nox": (1, 5)}}, "no column 'nox'"),
        ({"months": [0]}, "from 1 to 12"),
        ({"months": "6-9"}, "from 1 to 12"),
        ({"months": [1]}, "No row lies in January"),
        ({"months": [6], "time": False}, "needs dates"),
        ({"aggregate": "mean"}, "needs `step`"),
        ({"aggregate": "mode", "step": "2h"}, "must be one of"),
        ({"pivot": "no2"}, "the column of names and"),
        ({"mark_values": {"T": "little"}}, "a mark and its number"),
    ],
)
def test_bad_options_are_named(options, message, read):
    with pytest.raises(ValueError, match=message):
        read(WIDE, y="no2", **options)


def test_all_problems_are_listed_with_arguments_that_work(read):
    rows = WIDE.astype(object).assign(site="A")
    rows.iloc[3, 0], rows.iloc[40:60, 1] = "ERR", np.nan
    stray = rows[7:8].set_axis(HOURS[7:8] + pd.Timedelta("31min"))
    rows = pd.concat([rows, rows[70:71].assign(no2=1), stray])
    given = {"y": "no_2x", "covariates": "pm25", "sequence": "site"}
    with pytest.raises(ValueError, match="There are 5 problems") as caught:
        read(rows, **given)
    for text in ("'ERR'", "07:31:00 (site A)", "22:00:00 (site A)", "16:00:00 (site A)"):
        assert text in str(caught.value)
    found = read(rows, **given | caught.value.remedy)
    assert found.groupby("sequence").size().tolist() == [40, 36]


def test_labels_that_begin_late_in_a_long_file(tmp_path):
    """pandas parses a long file in blocks, and the first of these holds no label."""
    rows = [f"{i},,1" for i in range(300_000)] + ["300000,ok,2", "300001,ok,3", "300002,bad,4"]
    (path := tmp_path / "late.csv").write_text("\n".join(["step,flag,y", *rows, ""]))
    assert hsmm.read_series(path, time="step", y="y", where={"flag": "ok"})["y"].tolist() == [2, 3]
    assert len(hsmm.read_series(path, time="step", y="y", where={"flag": ""})) == 300_000


def test_swapped_columns_of_pivot_are_named(read):
    with pytest.raises(ValueError, match=r"names first(?s:.*)pivot=\['parameter', 'value'\]"):
        read(LONG, y="no2", pivot=("value", "parameter"))
