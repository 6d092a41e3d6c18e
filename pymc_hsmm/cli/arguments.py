"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

from pymc_hsmm import __version__
from pymc_hsmm.cli.fit_arguments import add_fit
from pymc_hsmm.cli.flag_types import CORES, at_least, draws_or_auto
from pymc_hsmm.cli.reading_arguments import add_reading
from pymc_hsmm.limits import MAX_HORIZON, MAX_SIMULATED


class LaidOutError(ValueError):
    """An error whose text is written for the command line, and is to be printed as it is."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def _add_warning(parser: argparse.ArgumentParser, horizon: int | None = None) -> None:
    add = parser.add_argument_group("a warning").add_argument
    add("--threshold", type=float, help="give the chance that a reading rises above this value")
    add("--below", action="store_true", help="give the chance that it falls below instead")
    add("--column", help="the reading that is meant, if there are several")
    add(
        "--horizon",
        type=at_least(1, MAX_HORIZON),
        default=horizon,
        metavar="STEPS",
        help="how many steps to look ahead (default: 72)",
    )
    add(
        "--future",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the covariates of the coming steps, such as a weather forecast; its last row is "
        "repeated as needed, and several files are an ensemble",
    )
    add(
        "--member",
        metavar="COLUMN",
        help="the column that tells an ensemble's members apart in one file (default: member)",
    )


def _add_scheduling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for a scheduler").add_argument
    add("--json", action="store_true", help="print one JSON object, and all else to standard error")
    add("--max-age", metavar="AGE", help="end with status 4 if the last reading is older, as in 6h")
    parser.epilog = (
        "Exit status: 0 done; 1 a fault, or a site failed; 2 a mistake in the flags or files; "
        "3 another run is updating the folder; 4 done, but the last reading is older than "
        "--max-age; 130 interrupted."
    )


def _add_update(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", help="a folder written by fit, with or without --each, or by save_results")
    add("--data", required=True, metavar="FILE", help="newer readings, which may repeat known ones")
    add(
        "--accept-revisions",
        action="store_true",
        help="let the new readings replace fitted values that they contradict",
    )
    add("--each", metavar="COLUMN", help="the column of the sites (default: as in the fit)")
    add("--scheduler", metavar="ADDRESS", help="the Dask scheduler that updates the sites")
    add("--cores", **CORES)
    _add_warning(parser)
    _add_scheduling(parser)
    add_reading(parser)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of `pymc-hsmm`."""
    parser = _Parser(
        prog="pymc-hsmm", description="Find regimes in a sensor series, and what makes them last."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = command("fit", "fit a model to a file, and write results and a report")
    add_fit(fit)

    inspect = command("inspect", "print what is read from a file")
    inspect.add_argument("file", help="the file to look at")
    inspect.add_argument(
        "--columns", nargs="+", metavar="COLUMN", help="the columns to read (default: all)"
    )
    inspect.add_argument(
        "--y", nargs="+", metavar="COLUMN", help="the column or columns to be modelled"
    )
    inspect.add_argument(
        "--duration", metavar="FORMULA", help="read this formula's covariates, and fill their gaps"
    )
    inspect.add_argument(
        "--sequence", nargs="+", metavar="COLUMN", help="the columns that tell series apart"
    )
    add_reading(inspect)

    forecast = command("forecast", "forecast from a results folder")
    add = forecast.add_argument
    add("results", nargs="?", help="a folder written by fit, or by save_results")
    add("--data", metavar="FILE", help="newer readings, which may repeat the fitted ones")
    add("--out", help="the folder to write (default: forecast, inside the results)")
    add("--overwrite", action="store_true", help="replace an earlier forecast")
    _add_warning(forecast, 72)
    _add_scheduling(forecast)
    add_reading(forecast)

    update = command("update", "add new readings to a results folder, and refresh its report")
    _add_update(update)

    report = command("report", "write the report of a results folder again")
    report.add_argument("results", help="a folder written by fit, or by save_results")
    _add_warning(report)
    add_reading(report)

    decode = command("decode", "find the states of other series, with the fit in a results folder")
    add = decode.add_argument
    add("results", help="a folder written by fit, or by save_results")
    add("file", help="series like the fitted ones; their sequences and groups may be new")
    add("--out", help="the folder to write (default: decoded, inside the results)")
    add("--overwrite", action="store_true", help="replace what was decoded earlier")
    add(
        "--ignore-known-states",
        action="store_true",
        help="infer the states even where the file gives them",
    )
    add_reading(decode)

    demo = command("demo", "fit the paper's model to a simulated lake")
    demo.add_argument(
        "--out", default="hsmm-demo.png", help="the plot to save (default: hsmm-demo.png)"
    )
    demo.add_argument(
        "--steps",
        type=at_least(200, MAX_SIMULATED),
        default=5232,
        help="hours to simulate (default: 5232)",
    )
    demo.add_argument(
        "--draws",
        type=draws_or_auto,
        default="auto",
        help="draws in each of two chains (default: auto)",
    )
    for each in (fit, forecast, update, demo):
        each.add_argument(
            "--seed", type=at_least(0), help="a whole number that makes the run repeatable"
        )
    return parser


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line. The folder of `forecast` may stand after the files of --future."""
    arguments = parser.parse_args(argv)
    arguments.words = list(sys.argv[1:] if argv is None else argv)
    if arguments.command == "forecast" and arguments.results is None:
        if len(arguments.future or ()) < 2:
            parser.error("the following arguments are required: results")
        arguments.results = arguments.future.pop()
    return arguments
