"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

from pymc_hsmm import __version__
from pymc_hsmm.cli.flag_types import at_least, draws_or_auto, rate_or_auto, state_counts
from pymc_hsmm.cli.reading_arguments import add_reading
from pymc_hsmm.limits import MAX_CHAINS, MAX_HORIZON, MAX_ITERATIONS, MAX_SIMULATED
from pymc_hsmm.spec.options import (
    CHAINS,
    DURATIONS,
    EMISSIONS,
    MAX_DRAWS,
    METHODS,
    PRIORS,
    TRANSFORMS,
)


class LaidOutError(ValueError):
    """An error whose text is written for the command line, and is to be printed as it is."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="delimited or aligned text, xlsx or Parquet; packed or not")
    add(
        "--y",
        nargs="+",
        metavar="COLUMN",
        help="the observed column(s), unless --emission names them",
    )
    add("--out", default="results", help="the folder to write (results); a stopped fit resumes")
    add("--overwrite", action="store_true", help="replace earlier results, once the new are whole")
    add("--each", metavar="COLUMN", help="fit every site of this column apart, into its own folder")
    add("--scheduler", metavar="ADDRESS", help="with --each: the Dask scheduler that runs the fits")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--duration",
        action="append",
        metavar="FORMULA",
        help="covariates at a stay's start, as in 'temp + wind'; or repeat it, as in 'bloom=wind'",
    )
    add(
        "--hazard",
        action="append",
        metavar="FORMULA",
        help="covariates that can end a stay at any step, written like --duration",
    )
    add(
        "--states",
        type=state_counts,
        default=[3],
        metavar="N",
        help="a number (3), or 2-5 to compare",
    )
    add("--durations", choices=DURATIONS, help="the family of stays (negbinomial)")
    add(
        "--emission",
        nargs="+",
        action="extend",
        metavar="FAMILY",
        help=f"one family (normal), or as in step=gamma angle=vonmises: {', '.join(EMISSIONS)}",
    )
    add(
        "--transform",
        nargs="+",
        action="extend",
        metavar="SCALE",
        help=f"the scale to fit on, or as in pm=log: {', '.join(TRANSFORMS)}",
    )
    add(
        "--mean",
        action="append",
        metavar="FORMULA",
        help="covariates of the observations, as in 'daily()'; or repeat it, as in 'step=water'",
    )
    add(
        "--censored",
        nargs="+",
        action="extend",
        metavar="COLUMN=LOW:HIGH",
        help="detection limits, as in no3=0.02 or par=:2000",
    )
    add(
        "--prior",
        action="append",
        metavar="NAME=LAW",
        help="replace or fix one prior, as in 'mu=Normal(0, 5)', nu=4 or 'mu=[0, nan]'",
    )
    add(
        "--tied",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="parameters with one value for all states, as in sigma2 or slope",
    )
    add(
        "--allowed-jumps",
        nargs="+",
        action="extend",
        metavar="FROM:TO",
        help="the only jumps, as in 0:1 1:2; a state with none is absorbing",
    )
    add("--priors", choices=PRIORS, help="(weak)")
    add("--paper", action="store_true", help="the paper's model and sampler, subsampled at 0.3")
    add("--standardize", action="store_true", help="fit the standardised level of --y")
    add("--discount", type=float, default=0.95, help="its filter's discount (0.95)")
    add("--shift", action="store_true", help="first move the minimum of --y to 1")
    add("--jumps", metavar="FORMULA", help="covariates of the jumps")
    add(
        "--sequence",
        action="append",
        metavar="COLUMN",
        help="the column that tells independent series apart; repeat it for several columns",
    )
    add("--group", metavar="COLUMN", help="lakes, years or animals to pool partially")
    add("--known-states", metavar="COLUMN", help="labels, where they are known")
    add("--state-names", nargs="+", metavar="NAME", help="from the lowest level to the highest")
    add("--left-censored", action="store_true", help="the first stay began before the series")
    add("--right-censored", action=argparse.BooleanOptionalAction, help="the last stay may go on")
    add = parser.add_argument_group("sampling").add_argument
    add("--method", choices=METHODS, default="gibbs", help="(gibbs); laplace is a first look")
    add("--temper", action="store_true", help="swap with easier models, if the chains disagree")
    add(
        "--subsample",
        type=rate_or_auto,
        metavar="RATE",
        help="share of data per emission update (auto)",
    )
    add(
        "--draws",
        type=draws_or_auto,
        help="per chain (auto: until they converge; 20000 with --paper alone)",
    )
    add(
        "--max-draws",
        type=at_least(1, MAX_ITERATIONS),
        help=f"per chain, where auto gives up ({MAX_DRAWS})",
    )
    add(
        "--tune",
        type=at_least(0, MAX_ITERATIONS),
        help="per chain (as the steps need; 4000 with --paper alone)",
    )
    add("--chains", type=at_least(1, MAX_CHAINS), default=CHAINS, help=f"({CHAINS})")
    add(
        "--cores",
        type=at_least(1, MAX_CHAINS),
        help="chains, or sites, to run at once (all processors)",
    )
    add_reading(parser)


def _add_warning(parser: argparse.ArgumentParser, horizon: int | None = None) -> None:
    add = parser.add_argument_group("a warning").add_argument
    add("--threshold", type=float, help="give the chance that a reading rises above this")
    add("--below", action="store_true", help="or that it falls below")
    add("--column", help="the reading that is meant, if there are several")
    add("--horizon", type=at_least(1, MAX_HORIZON), default=horizon, metavar="STEPS", help="(72)")
    add(
        "--future",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="covariates of the steps to come (the last are held); several files are an ensemble",
    )
    add("--member", metavar="COLUMN", help="tells an ensemble's members apart in one file (member)")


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
        help="let them replace values that they contradict",
    )
    add("--each", metavar="COLUMN", help="the column of the sites (as in the fit)")
    add("--scheduler", metavar="ADDRESS", help="the Dask scheduler that updates the sites")
    add(
        "--cores",
        type=at_least(1, MAX_CHAINS),
        help="chains, or sites, to run at once (all processors)",
    )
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
    _add_fit(fit)

    inspect = command("inspect", "print what is read from a file")
    inspect.add_argument("file")
    inspect.add_argument("--columns", nargs="+", metavar="COLUMN", help="the columns to read (all)")
    inspect.add_argument("--y", nargs="+", metavar="COLUMN", help="the response")
    inspect.add_argument(
        "--duration", metavar="FORMULA", help="read its covariates, and fill their gaps"
    )
    inspect.add_argument("--sequence", nargs="+", metavar="COLUMN", help="tells series apart")
    add_reading(inspect)

    forecast = command("forecast", "forecast from a results folder")
    add = forecast.add_argument
    add("results", nargs="?", help="a folder written by fit, or by save_results")
    add("--data", metavar="FILE", help="newer readings, which may repeat the fitted ones")
    add("--out", help="the folder to write (forecast, inside the results)")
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
    add("--out", help="the folder to write (decoded, inside the results)")
    add("--overwrite", action="store_true", help="replace what was decoded earlier")
    add(
        "--ignore-known-states",
        action="store_true",
        help="infer the states even where the file gives them",
    )
    add_reading(decode)

    demo = command("demo", "fit the paper's model to a simulated lake")
    demo.add_argument("--out", default="hsmm-demo.png", help="the plot to save (hsmm-demo.png)")
    demo.add_argument(
        "--steps", type=at_least(200, MAX_SIMULATED), default=5232, help="hours to simulate (5232)"
    )
    demo.add_argument(
        "--draws", type=draws_or_auto, default="auto", help="for each of two chains (auto)"
    )
    for each in (fit, forecast, update, demo):
        each.add_argument("--seed", type=at_least(0), help="makes the run repeatable")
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
