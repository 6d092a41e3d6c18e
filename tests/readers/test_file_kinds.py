"""Reports, archives, workbooks and netCDF files, all written here from one simulated table."""

import gzip
import io
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import pymc_hsmm as hsmm
from pymc_hsmm.readers import netcdf, packing

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TIME = pd.date_range("2022-03-14 07:10", periods=60, freq="h", name="time", unit="us")
TABLE = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (60, 2)).round(2), TIME, ["y", "x"])
CSV = TABLE.to_csv(lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return hsmm.read_series(tmp_path / "file", **options)

    return read


def is_the_table(found, columns=("y",)):
    np.testing.assert_array_equal(found.index, TIME)
    np.testing.assert_allclose(found[list(columns)], TABLE[list(columns)], atol=1e-6)
    return True


@pytest.mark.parametrize(
    "spelling",
    ["%Y%m%d:%H%M", "%Y%m%d-%H%M", "%Y%m%d/%H%M%S", "%Y%m%d%H:%M", "%Y%m%d:%H:%M", "%Y-%m-%d:%H%M"],
)
def test_compact_dates_and_clocks(spelling, read):
    assert is_the_table(read(TABLE.to_csv(date_format=spelling), y="y"))


@pytest.mark.parametrize("title", ["---- {} ----", "[{}]", "{}"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.mostly_slow
def test_a_report_in_sections(title, delimiter, padded, place, read):
    days = [f"2022-03-{day} 00:00,{day},2,3,4" for day in range(14, 19)]
    sections = [
        [title.format("Daily totals"), "day,total,low,high,count", *days],
        [title.format("Events"), "when,what", "2022-03-15 08:12,pressed"],
    ]
    sections.insert(place, [title.format("Readings"), "", *CSV.splitlines()])
    lines = ["Logger export", "Serial:,17", *(line for own in sections for line in ["", *own])]
    lines = [line + "," * (5 - line.count(",")) * padded for line in lines]
    text = "\n".join(lines).replace(",", delimiter)
    assert is_the_table(read(text, y="y"))
    assert is_the_table(read(text), ["y", "x"])
    for options in ({"y": "total"}, {"sheet": "daily totals"}):
        assert read(text, **options)["total"].tolist() == list(range(14, 19))


def test_sections_with_one_header_are_not_pooled(read):
    text = f"== Lake Mendota ==\n{(TABLE + 1).to_csv()}\n== Lake Monona ==\n{CSV}"
    assert is_the_table(read(text, y="y", sheet="Lake Monona"))
    with pytest.raises(ValueError, match="sheet='Lake Mendota'"):
        read(text, y="y")
    assert is_the_table(read(f"Page 1\n{TABLE[:30].to_csv()}Page 2\n{TABLE[30:].to_csv()}", y="y"))


def test_a_record_whose_columns_change_is_not_cut_short_unasked(read):
    text = TABLE[:50].to_csv() + TABLE[50:][["x", "y"]].to_csv()
    with pytest.raises(ValueError, match=r"Line 52 starts a table.*`sheet`"):
        read(text, y="y")
    assert read(text, y="y", sheet="2")["y"].tolist() == TABLE["y"][50:].tolist()


@pytest.mark.parametrize("pad", ["", ","])
@pytest.mark.parametrize(
    "preamble",
    [
        [
            "--- Counts ---",
            "Start Time 07:10:00",
            "Start Date 3/14/2022",
            "Epoch (hh:mm:ss) 01:00:00",
            "------",
        ],
        ["Logger 7", "Start: 2022-03-14 07:10", "Sampling interval: 60 min", "======"],
    ],
)
def test_no_header_and_times_from_the_preamble(preamble, pad, read):
    text = "".join(f"{line}{pad}\n" for line in preamble) + TABLE.to_csv(header=False, index=False)
    assert is_the_table(read(text).set_axis(["y", "x"], axis=1), ["y", "x"])
    assert read(text, y="column2", time=False)["column2"].to_dict() == dict(enumerate(TABLE["x"]))


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


METADATA = {
    "about/columns.txt": "name;unit;since\n" + "y;mm;19470101\nx;K;19470101\n" * 200,
    "about.html": "<html><body>y</body></html>",
    "map.png": np.random.default_rng(0).bytes(9000),
}


@pytest.mark.parametrize(
    "content", [lambda: CSV, lambda: gzip.compress(CSV.encode()), TABLE.to_parquet]
)
def test_a_zip_with_metadata_that_lists_the_same_names(content, read):
    assert is_the_table(read(zipped(METADATA | {"data/table": content()}), y="y"))


def test_a_zip_of_several_tables_asks_which(read, monkeypatch):
    raw = zipped({"a/2021.csv": (TABLE + 1).to_csv(), "a/2022.csv": CSV})
    with pytest.raises(ValueError, match=r"2021.csv', 'a/2022.csv'\]. Name one in `sheet`"):
        read(raw, y="y")
    assert is_the_table(read(raw, y="y", sheet="2022.csv"))
    monkeypatch.setattr(packing, "MAX_BYTES", 100_000)
    for bomb in (b"1\n" * 60_000, gzip.compress(b"1\n" * 60_000)):
        with pytest.raises(ValueError, match="over 100,000 bytes when unpacked"):
            read(zipped({"a.csv": CSV, "b": bomb}), y="y")


def workbook(formulas, result=b"<v />"):
    book = openpyxl.Workbook()
    book.active.append(["time", "x", "y"])
    for i, (time, row) in enumerate(TABLE.iterrows()):
        book.active.append([time, row["x"], f"=B{i + 2}" if i in formulas else row["y"]])
    book.save(buffer := io.BytesIO())
    archive = zipfile.ZipFile(buffer)
    parts = {x: archive.read(x).replace(b"<v></v>", b"<v />") for x in archive.namelist()}
    return zipped(
        {name: x.replace(b"<v />", result).replace(b"<v/>", result) for name, x in parts.items()}
    )


@pytest.mark.parametrize("result", [b"<v />", b"<v>0</v>"])
def test_formulas_without_values_are_not_taken_for_readings(result, read):
    with pytest.warns(UserWarning, match=r"3 formula\(s\), the first in cell C7"):
        assert read(workbook([5, 6, 7], result), y="y")["y"].count() == 57
    with pytest.raises(ValueError, match="60 formula"):
        read(workbook(range(60), result), y="y")


def test_formulas_with_values_are_readings(read):
    found = read(workbook([5], b"<v>2.5</v>"), y="y")
    assert found["y"].iloc[5] == 2.5
    assert "formula" not in str(found.attrs["notes"])


def as_netcdf(dataset, tmp_path, **options):
    dataset.to_netcdf(tmp_path / "made.nc", **{"engine": "h5netcdf"} | options)
    return (tmp_path / "made.nc").read_bytes()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_with_packed_values_and_other_variables(engine, read, tmp_path):
    dataset = TABLE.to_xarray().expand_dims(lat=[43.1], lon=[-89.4])
    dataset["profile"] = ("time", "depth"), np.ones((60, 4))
    dataset["x"] = dataset["x"].where(dataset["time"] != TIME[3])
    dataset["x"].attrs["valid_max"] = np.int16(800)
    packed = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}
    raw = as_netcdf(dataset, tmp_path, engine=engine, encoding={"x": packed})
    for found in (read(raw), read(gzip.compress(raw), y=["y", "x"])):
        assert is_the_table(found)
        np.testing.assert_allclose(
            found["x"], TABLE["x"].mask((TABLE["x"] > 8) | (TIME[3] == TIME))
        )
    with pytest.raises(ValueError, match=r"damaged|cannot be"):
        read(raw[: len(raw) // 2], y="y")


@pytest.mark.parametrize("layout", ["orthogonal", "contiguous", "indexed"])
def test_netcdf_stations(layout, read, tmp_path):
    both = np.array([TABLE["x"], TABLE["y"]])
    if layout == "orthogonal":
        dataset = xr.Dataset({"y": (("time", "station"), both.T)}, {"time": TIME})
    else:
        dataset = xr.Dataset({"y": ("obs", both.ravel()), "time": ("obs", np.tile(TIME, 2))})
        if layout == "contiguous":
            dataset["row_size"] = "station", [60, 60], {"sample_dimension": "obs"}
        else:
            dataset["owner"] = "obs", np.repeat([0, 1], 60), {"instance_dimension": "station"}
    dataset["name"] = "station", np.array([b"Paul", b"Peter"])
    raw = as_netcdf(dataset, tmp_path)
    assert is_the_table(read(raw, y="y", where={"name": "Peter"}))
    np.testing.assert_array_equal(read(raw, y="y", sequence="name")["y"], both.ravel())
    with pytest.raises(ValueError, match="tells them apart"):
        read(raw, y="y")


def test_netcdf_that_cannot_be_trusted_is_refused(read, tmp_path, monkeypatch):
    days = "time", np.arange(60), {"units": "days since 2000-01-01", "calendar": "360_day"}
    with pytest.raises(ValueError, match="360_day"):
        read(
            as_netcdf(xr.Dataset({"y": ("time", TABLE["y"].to_numpy())}, {"time": days}), tmp_path)
        )
    raw = as_netcdf(TABLE.to_xarray(), tmp_path)
    with h5py.File(buffer := io.BytesIO(raw), "a") as file:
        file["other"] = h5py.ExternalLink(str(tmp_path / "made.nc"), "y")
    with pytest.raises(ValueError, match="is a link"):
        read(buffer.getvalue())
    monkeypatch.setattr(netcdf, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="over 1,000 bytes when unpacked"):
        read(raw)
