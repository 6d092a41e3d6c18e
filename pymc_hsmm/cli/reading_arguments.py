"""The flags that say how to read a file, which most commands share."""

import argparse

from pymc_hsmm.cli.flag_types import SEVERAL, at_least, month_numbers


def _add_selecting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("choosing rows and readings").add_argument
    add(
        "--where",
        **SEVERAL,
        metavar="COLUMN=LABEL",
        help="keep only the rows with this label, as in kind=routine; flag= keeps empty cells",
    )
    add(
        "--pivot",
        nargs=2,
        metavar=("NAMES", "VALUES"),
        help="the file has a row for each variable: give the columns of their names and values",
    )
    add(
        "--valid",
        **SEVERAL,
        metavar="COLUMN=LOW:HIGH",
        help="take readings outside this range as missing, as in oxygen=0:20 or rain=0:",
    )
    add(
        "--months",
        type=month_numbers,
        help="keep these months, as in 6-9 or 11-3; each season is then a sequence, "
        "whose year is in the column season",
    )
    add("--start", metavar="TIME", help="the first time to keep")
    add("--end", metavar="TIME", help="the last time to keep")


def _add_grid(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("steps and gaps").add_argument
    add("--step", help="combine the readings into steps of this length, as in 1h or 1D")
    add(
        "--aggregate",
        **SEVERAL,
        metavar="COLUMN=RULE",
        help="how --step combines them: mean, median, max, min, sum, first, last, circular or "
        "arithmetic; a rule alone is for all columns (default: max for --y, and mean for others)",
    )
    add(
        "--split-gap",
        type=at_least(0),
        metavar="STEPS",
        help="start a new sequence after any gap that is longer than this",
    )
    add(
        "--max-fill",
        type=at_least(0),
        metavar="STEPS",
        help="the longest gap in a covariate that is filled in (default: 12)",
    )
    add(
        "--max-steps",
        type=at_least(1),
        metavar="STEPS",
        help="refuse a series of more steps (default: 10 times the rows, plus 1000)",
    )
    add(
        "--duplicates",
        choices=["error", "mean", "first", "last"],
        help="what to do with different readings at one time (default: error)",
    )
    add(
        "--bad-times",
        choices=["error", "skip"],
        help="what to do with readings whose time is absent, unreadable or between steps "
        "(default: error)",
    )


def _add_format(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the file's format, where it is not recognised").add_argument
    add("--time", nargs="+", metavar="COLUMN", help="the column or columns that hold the time")
    add(
        "--no-time",
        dest="time",
        action="store_false",
        default=None,
        help="take each row as one step",
    )
    add(
        "--na-values",
        **SEVERAL,
        metavar="VALUE",
        help="marks of a missing value, as in -9999 or wind=99; after wind= alone, 99 is a reading",
    )
    add(
        "--mark-values",
        **SEVERAL,
        metavar="MARK=NUMBER",
        help="the number that a mark stands for, as in T=0.05, or rain=T=0.05 for one column",
    )
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04/2016 is in April")
    add("--time-format", metavar="FORMAT", help="a strptime format, as in '%%y/%%m/%%d %%H:%%M'")
    add("--timezone", metavar="ZONE", help="the time zone of the clock, as in America/Chicago")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="the text encoding, as in cp1250")
    add(
        "--sheet",
        metavar="NAME",
        help="which table to read: a workbook's sheet, a report's section, or a file in a zip",
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_series` that is not a column's role."""
    _add_selecting(parser)
    _add_grid(parser)
    _add_format(parser)
