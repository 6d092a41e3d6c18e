"""A random frame, written in a random layout, is read back as it was."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm

NAMES = ["level", "Temp °C", "wind speed", "pH", "O2 (mg/l)", "flow_rate", "PAR", "salinité"]
TITLES = [
    "Buoy 7",
    "Serial number{d}20461",
    "Start{d}2020-01-01 00:00",
    "",
    "# a 'note",
    '# 5" pipe',
]
TITLES += ["Latitude{d}43.1{d}N", "Exported by hand; do not edit", "1111-2222", "[Data]"]
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%m/%d/%y"]
CLOCKS = ["%H:%M:%S", "%H:%M", "%I:%M:%S %p"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_frame(rng):
    """Return a grid with gaps, which passes the 13th of a month, and the rows that are written."""
    step = pd.Timedelta(pick(rng, ["1min", "10min", "30min", "1h", "3h", "1D", "7D"]))
    size = pick(rng, [15, 40, 40, 700])
    middle = pd.Timestamp(rng.integers(1995, 2030), rng.integers(1, 13), rng.integers(14, 29))
    grid = pd.date_range(middle - 5 * step, periods=size, freq=step, name="time", unit="us")
    names = rng.choice(NAMES, rng.integers(1, 5), replace=False).tolist()
    scales = 10.0 ** rng.integers(-1, 4, len(names))
    frame = pd.DataFrame(scales * rng.normal(2, 1, (size, len(names))), grid, names).round(2)
    frame = frame.mask((rng.random(frame.shape) < 0.08) | (frame.abs() // 1).isin([99, 999, 9999]))
    frame.iloc[[0, -1]] = 1.25
    written = (rng.random(size) > 0.1) | (np.arange(size) < 8) | (np.arange(size) == size - 1)
    frame[~written] = np.nan
    return frame, frame[written]


def time_cells(rng, times):
    date, clock = pick(rng, DATES), pick(rng, CLOCKS)
    seconds = times.as_unit("s").asi8
    late = times + pd.to_timedelta(rng.integers(-2, 3, len(times)), unit="s")
    spellings = [
        lambda: {"time": times.strftime(f"{date} {clock}")},
        lambda: {"when": times.strftime("%Y-%m-%dT%H:%M:%S")},
        lambda: {"stamp": late.strftime("%Y-%m-%d %H:%M:%S")},
        lambda: {"Date": times.strftime(date), "Time": times.strftime(clock)},
        lambda: {"date": times.strftime(date), "hour": 100 * times.hour + times.minute},
        lambda: {x: getattr(times, x) for x in ("year", "month", "day", "hour", "minute")},
        lambda: {"year": times.year, "doy": times.day_of_year, "hhmm": times.strftime("%H%M")},
        lambda: {"TIMESTAMP": times.strftime(pick(rng, ["%Y%m%d%H%M", "%Y%m%d%H%M%S"]))},
        lambda: {"epoch": seconds * pick(rng, [1, 1000])},
        lambda: {"date": (seconds / 86400 + 25569).round(8)},
    ]
    return {name: list(map(str, cells)) for name, cells in pick(rng, spellings)().items()}


def random_text(rng, rows):
    delimiter = pick(rng, [",", ",", ";", "\t", "|", " ", "aligned"])
    mark = pick(rng, ".,") if delimiter in ";\t" else "."
    missing = pick(rng, ["NA", "NaN", "-9999", "MM", "#N/A"] + [""] * 3 * (delimiter != " "))
    rows = rows[::-1] if rng.random() < 0.2 else rows
    columns = time_cells(rng, rows.index)
    if rng.random() < 0.3:
        columns = {"site": [pick(rng, ["A1", "North Pier", "#2"])] * len(rows)} | columns
    if rng.random() < 0.3:
        columns = {"record": list(map(str, range(len(rows))))} | columns
    for name, values in rows.items():
        columns[name] = [missing if np.isnan(x) else str(x).replace(".", mark) for x in values]
    table = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    if rng.random() < 0.3:
        table.insert(
            1, [pick(rng, ["m", "hPa", "%", "deg C"]) if x in rows else "-" for x in columns]
        )
    if rng.random() < 0.2:
        table.insert(rng.integers(4, len(table)), table[0])
    if rng.random() < 0.2:
        table.append(table[-3])
    if delimiter == "aligned":
        widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
        pad = pick(rng, [str.rjust, str.ljust])
        lines = ["  ".join(map(pad, row, widths)) for row in table]
    else:
        always = rng.random() < 0.2
        quote = [[f'"{x}"' if always or delimiter in x else x for x in row] for row in table]
        between = delimiter + " " * (rng.random() < 0.1)
        end = delimiter * (rng.random() < 0.1)
        lines = [between.join(row) + end for row in quote]
    titles = rng.choice(TITLES, pick(rng, [0, 0, 1, 3, 30]))
    lines = [x.format(d=delimiter.replace("aligned", "  ")) for x in titles] + lines
    lines += pick(rng, [[], [""], [""], ["", "End of file", ""]])
    return pick(rng, ["\n", "\n", "\r\n", "\r"]).join(lines)


def random_file(seed):
    rng = np.random.default_rng(seed)
    frame, rows = random_frame(rng)
    content = random_text(rng, rows).encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return frame, gzip.compress(content, mtime=0) if rng.random() < 0.1 else content


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(240))
def test_round_trip(seed, tmp_path):
    frame, content = random_file(seed)
    (tmp_path / "file").write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = hsmm.read_series(tmp_path / "file", y=list(frame) if seed % 3 else None)
    pd.testing.assert_frame_equal(found[list(frame)], frame, check_freq=False, check_exact=True)
