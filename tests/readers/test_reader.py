"""Every re-saving of one small simulated table gives the same frame, or says why not."""

import gzip

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm

TIME = pd.date_range("2016-04-12 20:00", periods=30, freq="h", name="time", unit="us")
RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {"level": RNG.uniform(900, 3000, 30).round(2), "air °C": RNG.normal(size=30).round(1)}, TIME
)
CLEAN.iloc[5, 0] = np.nan
CSV = CLEAN.to_csv(lineterminator="\n")
HEADER, *LINES = CSV.splitlines()


def dated(spelling):
    return CLEAN.to_csv(date_format=spelling)


@pytest.fixture
def read(tmp_path):
    def read(content, time="time", columns=tuple(CLEAN), **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return hsmm.read_series(tmp_path / "file", time, columns, **options)

    return read


SAME = {
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.replace(",", "\t").encode("utf-16"),
    "utf16_unmarked": CSV.encode("utf-16-be"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old_mac": CSV.replace("\n", "\r").encode("mac_roman"),
    "gzip": gzip.compress(CSV.encode()),
    "decimal_commas": CLEAN.to_csv(sep=";", decimal=","),
    "quoted_commas": CLEAN.to_csv(decimal=","),
    "thousands": CLEAN.to_csv(float_format="{:,.2f}".format),
    "declared": "sep=|\n" + CLEAN.to_csv(sep="|"),
    "clutter": "\n".join(
        [
            "Buoy 7, north basin",
            '# a "note',
            "",
            HEADER,
            "UTC-6,RFU,°C",
            *LINES[:9],
            ",,",
            "# moved",
            HEADER,
            *LINES[9:],
            "End of file",
        ]
    ),
    "names": CSV.replace(HEADER, " Time , LEVEL,Air  °c"),
    "na": CLEAN.to_csv(na_rep="NAN"),
    "unsorted_and_repeated": "\n".join([HEADER, *LINES[:5:-1], *LINES[:5], LINES[2]])
    + "\n"
    + LINES[5],
    "day_first": dated("%d/%m/%Y %H:%M"),
    "month_first": dated("%m/%d/%y %I:%M %p"),
    "dotted": dated("%d.%m.%Y %H:%M"),
    "words": dated("%d-%b-%Y %H:%M:%S"),
    "compact": dated("%Y%m%d%H%M"),
    "hour_24": CSV.replace("2016-04-13 00:00", "2016-04-12 24:00"),
    "jitter": CLEAN.set_axis(TIME + pd.to_timedelta(RNG.integers(-2, 3, 30), unit="s"))
    .rename_axis("time")
    .to_csv(),
    "serial_days": CLEAN.set_axis(
        (TIME - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    ).to_csv(),
    "epoch": CLEAN.set_axis(TIME.astype("int64") // 10**6).to_csv(),
}


@pytest.mark.parametrize("name", SAME)
def test_resavings(name, read):
    pd.testing.assert_frame_equal(read(SAME[name]), CLEAN, check_freq=False)


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_binary_formats(kind, tmp_path):
    path = tmp_path / f"file.{kind}"
    CLEAN.to_excel(path, startrow=2) if kind == "xlsx" else CLEAN.to_parquet(path)
    pd.testing.assert_frame_equal(hsmm.read_series(path), CLEAN, check_freq=False)


@pytest.mark.parametrize(
    "hour", [TIME.hour * 100, TIME.hour, TIME.strftime("%H:%M"), TIME.strftime("%H%M")]
)
def test_date_and_hour_in_two_columns(hour, read):
    frame = CLEAN.assign(date=TIME.strftime("%Y-%m-%d"), hour=hour)
    if hour[0] == 2000:
        frame.loc["2016-04-13 00:00", ["date", "hour"]] = "2016-04-12", 2400
    pd.testing.assert_frame_equal(
        read(frame.to_csv(index=False), ["date", "hour"]), CLEAN, check_freq=False
    )


def test_clock_changes(read):
    zoned = CLEAN.set_axis(
        pd.date_range(
            "2016-11-05 20:00", periods=30, freq="h", tz="America/Chicago", name="time", unit="us"
        )
    )
    wall = zoned.tz_localize(None).to_csv()
    for content in (zoned.to_csv(), wall, zoned[::-1].tz_localize(None).to_csv()):
        pd.testing.assert_frame_equal(
            read(content, timezone="America/Chicago"), zoned, check_freq=False
        )
    pd.testing.assert_frame_equal(read(zoned.to_csv()), zoned.tz_convert("UTC"), check_freq=False)
    with pytest.raises(ValueError, match="`timezone`"):
        read(wall)


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (
            CLEAN[:4].to_csv(date_format="%d/%m/%Y %H:%M"),
            "day or the month first",
            {"dayfirst": True},
        ),
        (
            CSV + LINES[3].rsplit(",", 1)[0] + ",77\n",
            "Lines 5 and 32 .*`duplicates`",
            {"duplicates": "first"},
        ),
        (CLEAN.to_csv(na_rep="ERR"), "'ERR' at line 7.*`na_values`", {"na_values": ["ERR"]}),
        (CSV + LINES[8].replace("2016", "2061"), "2061.*line 32.*`max_steps`", {"end": "2016"}),
        (dated("%y/%m/%d %H:%M"), "`time_format`", {"time_format": "%y/%m/%d %H:%M"}),
    ],
)
def test_ambiguity_names_its_option(content, message, option, read):
    with pytest.raises(ValueError, match=message):
        read(content)
    frame = read(content, **option)
    pd.testing.assert_frame_equal(frame, CLEAN[: len(frame)], check_freq=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no data"),
        (gzip.compress(CSV.encode())[:-20], "cut short"),
        (CSV.replace("level", "levle"), "Did you mean 'levle'"),
        (CSV.replace("04-13 02:00", "04-13 02:20"), "off the regular grid"),
        (CSV.replace("2016-04-13 02:00:00", ""), "Line 8 has readings but no time"),
        (CSV.replace("2016-04-13 02", "2016-04-31 02"), "line 8"),
    ],
)
def test_refusals_give_their_cause(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_sentinels(read):
    content = CLEAN.to_csv(na_rep="-9999.00")
    pd.testing.assert_frame_equal(read(content, na_values=[-9999]), CLEAN, check_freq=False)
    with pytest.warns(UserWarning, match="-9999"):
        read(content)


def test_no_time_column(read):
    for columns in (["level"], list(CLEAN)):
        frame = read(CLEAN[columns].to_csv(index=False), None, columns)
        np.testing.assert_array_equal(frame, CLEAN[columns])


def test_aggregation(read):
    expected = CLEAN.resample("4h").agg({"level": "max", "air °C": "mean"})
    pd.testing.assert_frame_equal(read(CSV, y="level", step="4h"), expected, check_freq=False)


def test_gaps_stay_open_and_are_filled_or_split(read):
    content = CLEAN.drop(TIME[10:14]).to_csv()
    assert read(content).iloc[10:14].isna().all(axis=None)
    with pytest.warns(UserWarning, match="Filled 4"):
        frame = read(content, y="level", covariates="air °C")
    np.testing.assert_allclose(
        frame["air °C"].iloc[9:15], np.linspace(*CLEAN["air °C"].iloc[[9, 14]], 6)
    )
    assert frame["level"].iloc[10:14].isna().all()
    with pytest.raises(ValueError, match="missing for 4 steps"):
        read(content, covariates="air °C", max_fill=3)
    assert read(content, y="level", split_gap=3).groupby("sequence").size().tolist() == [10, 16]


def test_real_exports(data_folder):
    clean = hsmm.read_series(data_folder / "mendota_2016_hourly.csv")
    raw = hsmm.read_series(
        data_folder / "mendota_2016_raw_export.csv",
        ["sampledate", "hour"],
        [f"avg_{c}" for c in clean],
    )
    np.testing.assert_array_equal(raw.loc[clean.index[0] : clean.index[-1]], clean)
    office = hsmm.read_series(data_folder / "occupancy.csv", "date", sequence="series")
    assert len(office) == len(pd.read_csv(data_folder / "occupancy.csv"))
    assert (office.index.second == 0).all()
    assert len(hsmm.read_series(data_folder / "earthquakes.csv", "year")) == 107


@pytest.mark.parametrize("sites", [["A", "#2"], ["#2", "A"], ["#1", "#2"], ["% 5", "//b"]])
def test_labels_may_begin_with_a_comment_mark(sites, read):
    labels = np.repeat(sites, 2).tolist()
    content = "# buoys\nsite,y\n" + "".join(f"{x},{y}\n" for y, x in enumerate(labels))
    frame = read(content, None, "y", sequence="site")
    assert frame.to_dict("list") == {"y": [0, 1, 2, 3], "site": labels}


def test_a_struck_out_row_is_no_new_site(read):
    with pytest.warns(UserWarning, match="behind a comment mark in line 3"):
        assert read("site,y\nA,1\n#A,2\nA,3\nA,4\n", None, "y")["y"].tolist() == [1, 3, 4]


def test_readings_behind_a_comment_mark_are_announced(read):
    with pytest.warns(UserWarning, match="behind a comment mark in line 4"):
        frame = read(CSV.replace(LINES[2], "#" + LINES[2]))
    pd.testing.assert_frame_equal(frame, CLEAN.drop(TIME[2]).reindex(TIME), check_freq=False)
