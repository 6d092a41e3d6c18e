"""One simulated series, as loggers, archives and programs export it, is read without options."""

import bz2
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm

GRID = pd.date_range("2021-12-30 20:00", periods=60, freq="h", unit="us")
TIME = GRID.delete([20, 21, 22])
RNG = np.random.default_rng(0)
LEVEL = RNG.uniform(2, 15, len(TIME)).round(2)
OTHER = RNG.uniform(990, 1020, len(TIME)).round(1)
ISO = "{t:%Y-%m-%d %H:%M:%S}"


def rows(line, **changed):
    """Fill in a line for each time t. Row 7 has the line `r7`, if that is given."""
    lines = []
    for i, t in enumerate(TIME):
        seconds = int(t.timestamp())
        fields = {"t": t, "i": i + 1, "y": LEVEL[i], "x": OTHER[i], "unix": seconds}
        fields |= {
            "days": seconds / 86400 + 25569,
            "hhmm": 100 * t.hour,
            "event": t + pd.Timedelta("17min"),
        }
        lines.append(changed.get(f"r{i}", line).format(**fields) + "\n")
    return "".join(lines)


def commas(text):
    return text.replace(".", ",")


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("export.csv", text)
    return buffer.getvalue()


PLAIN = "time,level,baro\n" + rows(ISO + ",{y},{x}")
TOA5 = (
    '"TOA5","pier","CR1000","5871","CR1000.Std.32","CPU:a.CR1","211","Hourly"\n'
    '"TIMESTAMP","RECORD","level","baro","a(1)","a(2)","a(3)","a(4)"\n'
    '"TS","RN","m","hPa","","","",""\n"","","Avg","Smp","Smp","Smp","Smp","Smp"\n'
)
HOBO = "{i},{t:%m/%d/%y %I:%M:%S %p},{y},{x}"
EXPORTS = {
    "toa5": TOA5 + rows('"' + ISO + '",{i},{y},{x},"NAN",1,"INF",0'),
    "toa5_appended": TOA5
    + rows('"' + ISO + '",{i},{y},{x},0,1,2,3', r30=TOA5 + '"' + ISO + '",{i},{y},{x},0,1,2,3'),
    "campbell_array": "id,Year_RTM,Day_RTM,Hour_Minute_RTM,level\n"
    + rows("101,{t.year},{t.day_of_year},{hhmm},{y}"),
    "hobo": '\ufeff"Plot Title: 2046"\n"#","Date Time, GMT-05:00","level, m (LGR S/N: 2046)",'
    '"Abs Pres, kPa (LGR S/N: 2046)","Coupler Detached (LGR S/N: 2046)","End Of File"\n'
    + rows(
        HOBO + ",,",
        r0=HOBO + ",,\n99,{event:%m/%d/%y %I:%M:%S %p},,,Logged,",
        r56=HOBO + ",,\n99,{event:%m/%d/%y %I:%M:%S %p},,,,Logged",
    ),
    "hobo_short_lines": "Serial:2046\n#,Date-Time (CST),level (m),baro,Host Connected,Stopped\n"
    + rows(HOBO, r9=HOBO + "\n99,{event:%m/%d/%y %I:%M:%S %p},,,Logged"),
    "ndbc": "#YY  MM DD hh mm WDIR level   PRES  VIS\n#yr  mo dy hr mn degT m/s     hPa  nmi\n"
    + "".join(rows("{t:%Y %m %d %H %M} 999 {y:6.2f} {x:6.1f}   MM").splitlines(True)[::-1]),
    "ndbc_old": "YY MM DD hh level  BAR\n" + rows("{t:%y %m %d %H} {y:5.2f} {x:6.1f}"),
    "usgs": "# Data provided for site 01\n#    TS   parameter\n#    69   00065  Gage height, feet\n"
    "agency_cd\tsite_no\tdatetime\ttz_cd\tlevel\tlevel_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
    + rows("USGS\t0164\t{t:%Y-%m-%d %H:%M}\tEST\t{y}\tP"),
    "edi": "year4,sampledate,month,daynum,hour,level,flag_level\n"
    + rows('{t.year},"{t:%Y-%m-%d} 00:00:00",{t.month},{t.day_of_year},{hhmm},{y},'),
    "movebank": "event-id,visible,timestamp,level,comments,study-local-timestamp\n"
    + rows("77{i:04},true," + ISO + '.000,{y},"fix, good",' + ISO + ".000"),
    "ysi": (
        "sep=,\nKOR Export File\nFile Created:,1/5/2022 9:00:00 AM\n\n,,,MEAN VALUE:,8.1,1001.0\n"
        ",,,STANDARD DEVIATION:,2.2,8.0\n\n,,,SENSOR SERIAL NUMBER:,19A1,19A2\n"
        "Date (MM/DD/YYYY),Time (HH:mm:ss),Time (Fract. Sec),Site Name,level,Baro mbar\n"
        + rows("{t:%m/%d/%Y},{t:%H:%M:%S},0.0,Pier 4,{y},{x}")
    ).encode("utf-16"),
    "solinst": (
        "Serial_number:\n2071\nLocation:\nWell 3\nLEVEL\nUNIT: m\nOffset: 0.0000 m\nUNIT: °C\n"
        "Date,Time,ms,LEVEL,TEMPERATURE\n" + rows("{t:%Y/%m/%d},{t:%I:%M:%S %p},0,{y},{x}")
    ).encode("cp1252"),
    "diver": "[Logger settings]\n  Location =pier\n  Start =2021/12/30 20:00:00\n\n"
    "Date/time;level[cm];Pressure[hPa]\n"
    + commas(rows("{t:%Y/%m/%d %H:%M:%S};{y};{x}"))
    + "END OF DATA FILE OF DATALOGGER FOR WINDOWS\n",
    "minidot": "Concatenated Data File\nSensor: 7450\nConcatenation Date: 2022Jan05\n\n"
    "  Unix Timestamp,   UTC_Date_&_Time,   level,  Q\n  (Second),   (none),   (mg/l),  (none)\n"
    + rows("  {unix},  " + ISO + ",   {y},  {x}"),
    "fluxnet": "# Site: US-X,,\n# Version: 1,,\nTIMESTAMP_START,level,PA\n"
    + rows("{t:%Y%m%d%H%M},{y},{x}"),
    "dwd": "STATIONS_ID;MESS_DATUM;QN;level;eor\n" + rows("   44;{t:%Y%m%d%H};   3;  {y};eor"),
    "knmi": "# SOURCE: an institute\n# level : in m\n# STN,YYYYMMDD,   HH,level\n#\n"
    + rows("  260,{t:%Y%m%d},{t.hour:5},{y:6}"),
    "nasa_power": "-BEGIN HEADER-\nDates (month/day/year): 12/30/2021 through 01/02/2022\n"
    "Location: Latitude  43.1   Longitude -89.4\n-END HEADER-\nYEAR,MO,DY,HR,level\n"
    + rows("{t.year},{t.month},{t.day},{t.hour},{y}"),
    "open_meteo": "latitude,longitude,elevation\n43.1,-89.4,259.0\n\ntime,level (m),baro (hPa)\n"
    + rows("{t:%Y-%m-%dT%H:%M},{y},{x}"),
    "cf_days": "time,level\ndays since 1899-12-30 00:00:00,1\n" + rows("{days},{y}"),
    "long_preamble": "".join(f"setting {i},{i / 7:.2f},\n" for i in range(400)) + PLAIN,
    "preamble_table": "sensor,depth,gain\n1,0.5,2\n2,1.5,2\n3,2.5,2\n4,3.5,2\n\n" + PLAIN,
    "dated_preamble": "2022-01-05 09:00:00,exported,by me\n" + PLAIN,
    "r_table": '"stamp" "level"\n' + rows('"{i}" ' + ISO + " {y}"),
    "r_table_tabs": "stamp\tlevel\n" + rows("{i}\t" + ISO + "\t{y}"),
    "r_zoo": '"level" "baro"\n' + rows('"' + ISO + '" {y} {x}'),
    "r_csv2": '"";"when";"level"\n' + commas(rows('"{i}";' + ISO + ";{y}")),
    "pandas_index": ",level,baro\n" + rows(ISO + ",{y},{x}"),
    "printed": "               time  level    baro\n" + rows(ISO + "  {y:5.2f}  {x:6.1f}"),
    "aligned_words": "Date Time         Site Name   level  Air Pressure\n"
    + "-" * 49
    + "\n"
    + rows("{t:%Y-%m-%d %H:%M}  North Pier  {y:5.2f}        {x:6.1f}"),
    "aligned_blanks": "date        clock    baro  level  flag\n"
    + rows(
        "{t:%Y-%m-%d  %H:%M}  {x:6.1f}  {y:5.2f}", r3="{t:%Y-%m-%d  %H:%M}          {y:5.2f}  low"
    ),
    "spaces_and_commas": "Datum Zeit level\n"
    + rows("{t:%d/%m/%Y} {t:%H:%M} {y}").replace(".", ","),
    "german": "Datum;Uhrzeit;level;Druck\n"
    + rows("{t:%d!%m!%Y};{t:%H:%M};{y};{x}").replace(".", ",").replace("!", "."),
    "excel": 'Buoy 7,,,\n,,,\nTime,"level\n(m)",baro,\n'
    + rows('{t.month}/{t.day}/{t.year} {t.hour}:00,{y},"{x:,}",')
    + ",,,\nAverage,8.1,1001,\n,,,\n",
    "excel_one_cell": "".join(f'"{line}"\n' for line in PLAIN.splitlines()),
    "excel_serials": "Date,Time,level\n"
    + "".join(
        f"{(t - pd.Timestamp('1899-12-30')).days},{t.hour / 24:.9f},{y}\n"
        for t, y in zip(TIME, LEVEL, strict=True)
    ),
    "date_once": "date,time,level\n"
    + "".join(
        f"{t.date() if t.hour == 0 or t == TIME[0] else ''},{t:%H:%M},{y}\n"
        for t, y in zip(TIME, LEVEL, strict=True)
    ),
    "remarks": "time,level,remark\n"
    + rows(
        ISO + ",{y},",
        r4=ISO + ',{y},"cleaned,\nthen moved"',
        r9=ISO + ',{y},5" of ice',
        r12=ISO + ",{y},wind, rain",
    ),
    "messages": "time,level,baro\n"
    + rows(ISO + ",{y},{x}", r5="Logger restarted\n" + ISO + ",{y},{x}"),
    "tabs_that_align": "time\t\t\tlevel\tbaro\n" + rows(ISO + "\t{y}\t{x}"),
    "davis": "Date\tTime\tlevel\n" + rows("{t:%m/%d/%y\t%I:%M %p}\t{y}").lower().replace("m", ""),
    "trailing_delimiters": "time,level\n" + rows(ISO + ",{y},"),
    "nameless_flag": "time,level\n" + rows(ISO + ",{y},ok"),
    "depths_for_names": "time,level,0.5,1.0,2.0\n" + rows(ISO + ",{y},{x},{x},{x}"),
    "units_in_cells": "time,level\n" + rows(ISO + ",{y} m"),
    "day_month_year": "Day,Month,Year,Hour,level\n" + rows("{t.day},{t:%b},{t.year},{t:%H:%M},{y}"),
    "doy": "Year DOY Hour level\n" + rows("{t.year} {t.day_of_year} {t.hour}.0 {y}"),
    "hhmmss": "date,time,level\n" + rows("{t:%Y%m%d},{t:%H%M%S},{y}"),
    "hour_and_minute": "date,hour,minute,level\n" + rows("{t:%d-%b-%y},{t.hour},0,{y}"),
    "am_apart": "date time half level\n" + rows("{t:%m/%d/%Y %I:%M %p} {y}"),
    "ordinal": "stamp,level\n" + rows("{t:%Y%j%H%M},{y}"),
    "short_digits": "stamp,level\n" + rows("{t:%y%m%d%H%M},{y}"),
    "milliseconds": "stamp,level\n" + rows("{t:%Y%m%d%H%M%S}000,{y}"),
    "unix_ms": "ts,level\n" + rows("{unix}000,{y}"),
    "unix_ns": "time,level\n" + rows("{unix}000000000,{y}"),
    "unix_nameless": "n,level\n" + rows("{unix},{y}"),
    "ctime": "time,level\n" + rows("{t:%a %b %d %H:%M:%S %Y},{y}"),
    "spelled_out": "time;level\n" + rows("{t:%A, %B %d, %Y %I:%M %p};{y}"),
    "sas": "time,level\n" + rows("{t:%d%b%Y:%H:%M:%S},{y}").upper(),
    "basic_iso": "time,level\n" + rows("{t:%Y%m%dT%H%M%S},{y}"),
    "japanese": (
        "日時,level,気圧\n" + rows("{t.year}年{t.month}月{t.day}日 {t:%H:%M},{y},{x}")
    ).encode("cp932"),
    "deployed": "deployed,time,level\n" + rows("2021-12-01," + ISO + ",{y}"),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped(PLAIN),
}
LINE = ISO + ",{y},{x}"
DAMAGED = {
    "cut_in_the_reading": ("time,level,baro\n" + rows(LINE, r7=ISO + ",1"), "line 9"),
    "cut_in_the_time": ("time,level,baro\n" + rows(LINE, r7="{t:%Y-%m-%d %H}"), "line 9"),
    "beheaded": ("time,level,baro\n" + rows(LINE, r7="{y},{x}"), "line 9"),
    "fused": ("time,level,baro\n" + rows(LINE, r7=ISO + ",1" + LINE), "line 9"),
    "nul": ("time,level,baro\n" + rows(LINE, r7=ISO + ",1" + "\0" * 50), "line 9"),
    "spaces": ("date time level baro\n" + rows(ISO + " {y} {x}", r7=ISO + " {x}"), "line 9"),
    "no_hour": ("date,hour,level\n" + rows("{t:%F},{hhmm},{y}", r7="{t:%F},,{y}"), "line 9"),
    "nines": ("time,level\n" + rows(ISO + ",{y}", r7=ISO + ",99.00"), "Took 99 "),
    "netcdf_fill": ("time,level\n" + rows(ISO + ",{y}", r7=ISO + ",9.96921e36"), "Took 9.96921e"),
    "campbell": ("time,level\n" + rows(ISO + ",{y}", r7=ISO + ",-6999"), "Took -6999"),
}


def read(folder, content, **options):
    (folder / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return hsmm.read_series(folder / "file", **options)


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(name, tmp_path):
    expected = pd.Series(LEVEL, TIME).reindex(GRID)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        named, whole = (read(tmp_path, EXPORTS[name], y=y) for y in ("level", None))
    [column] = [x for x in whole if x.lower().startswith("level") and "_" not in x]
    for found in (named["level"], whole[column]):
        pd.testing.assert_series_equal(found, expected, check_names=False, check_freq=False)


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_costs_one_reading_and_is_announced(name, tmp_path):
    content, message = DAMAGED[name]
    with pytest.warns(UserWarning, match=message) as caught:
        frame = read(tmp_path, content, y="level")
    assert str(caught[0].message) in frame.attrs["notes"]
    expected = pd.Series(LEVEL, TIME).drop(TIME[7]).reindex(GRID)
    pd.testing.assert_series_equal(frame["level"], expected, check_names=False, check_freq=False)
