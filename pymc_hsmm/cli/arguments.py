"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from pymc_hsmm import __version__
from pymc_hsmm.limits import MAX_CHAINS, MAX_HORIZON, MAX_ITERATIONS, MAX_SIMULATED, MAX_STATES
from pymc_hsmm.spec.options import (
    CHAINS,
    DURATIONS,
    EMISSIONS,
    MAX_DRAWS,
    METHODS,
    PRIORS,
    TRANSFORMS,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def _at_least(least: int, most: float = float("inf")) -> Any:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"needs a whole number from {least} up, not {text!r}")
        if int(text) > most:
            raise argparse.ArgumentTypeError(f"can be at most {most:,}, not {text}")
        return int(text)

    return whole_number


def _draws(text: str) -> int | str:
    return text if text == "auto" else _at_least(1, MAX_ITERATIONS)(text)


def _states(text: str) -> list[int]:
    for count in re.findall(r"\d+", text):
        _at_least(0, MAX_STATES)(count)
    span = re.fullmatch(r"(\d{1,3})-(\d{1,3})", text)
    counts = list(range(int(span[1]), int(span[2]) + 1)) if span else []
    if re.fullmatch(r"\d{1,3}(,\d{1,3})*", text):
        counts = sorted(set(map(int, text.split(","))))
    if not counts or counts[0] < 1:
        raise argparse.ArgumentTypeError(f"needs 1 or more, as in 3 or 2-5, not {text!r}")
    return counts


def _rate(text: str) -> float | str:
    if text != "auto" and not (re.fullmatch(r"\d*\.?\d+", text) and 0 < float(text) <= 1):
        raise argparse.ArgumentTypeError(f"needs auto or a number in (0, 1], not {text!r}")
    return text if text == "auto" else float(text)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--time", nargs="+", metavar="COLUMN", help="the column(s) of the time (found unasked)")
    add(
        "--no-time", dest="time", action="store_false", default=None, help="take each row as a step"
    )
    add(
        "--step", help="aggregate to this step, as in 1h: the response by maximum, the rest by mean"
    )
    add("--start", help="first time to keep")
    add("--end", help="last time to keep")
    add("--split-gap", type=_at_least(0), metavar="STEPS", help="cut the series at longer gaps")
    add("--max-fill", type=_at_least(0), metavar="STEPS", help="longest covariate gap to fill (12)")
    add("--max-steps", type=_at_least(1), metavar="STEPS", help="largest grid (10 x rows + 1000)")
    add("--duplicates", choices=["error", "mean", "first", "last"], help="two readings at one time")
    add("--bad-times", choices=["error", "skip"], help="a time absent, unreadable or off the grid")
    add(
        "--na-values",
        nargs="+",
        action="extend",
        metavar="VALUE",
        help="marks of a missing value, as in -9999 or wind=99; after wind= alone, 99 is a reading",
    )
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="is 03/04/2016 in April?")
    add("--time-format", help="a strptime format, as in '%%y/%%m/%%d %%H:%%M'")
    add("--timezone", help="the zone of the clock, as in America/Chicago")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="the text encoding, as in cp1250")
    add("--sheet", help="the workbook sheet")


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
    add("--states", type=_states, default=[3], metavar="N", help="a number (3), or 2-5 to compare")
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
    add("--sequence", metavar="COLUMN", help="tells independent series apart")
    add("--group", metavar="COLUMN", help="lakes, years or animals to pool partially")
    add("--known-states", metavar="COLUMN", help="labels, where they are known")
    add("--state-names", nargs="+", metavar="NAME", help="from the lowest level to the highest")
    add("--left-censored", action="store_true", help="the first stay began before the series")
    add("--right-censored", action=argparse.BooleanOptionalAction, help="the last stay may go on")
    add = parser.add_argument_group("sampling").add_argument
    add("--method", choices=METHODS, default="gibbs", help="(gibbs); laplace is a first look")
    add("--temper", action="store_true", help="swap with easier models, if the chains disagree")
    add("--subsample", type=_rate, metavar="RATE", help="share of data per emission update (auto)")
    add(
        "--draws",
        type=_draws,
        help="per chain (auto: until they converge; 20000 with --paper alone)",
    )
    add(
        "--max-draws",
        type=_at_least(1, MAX_ITERATIONS),
        help=f"per chain, where auto gives up ({MAX_DRAWS})",
    )
    add(
        "--tune",
        type=_at_least(0, MAX_ITERATIONS),
        help="per chain (as the steps need; 4000 with --paper alone)",
    )
    add("--chains", type=_at_least(1, MAX_CHAINS), default=CHAINS, help=f"({CHAINS})")
    add(
        "--cores",
        type=_at_least(1, MAX_CHAINS),
        help="chains, or sites, to run at once (all processors)",
    )
    _add_reading(parser)


def _add_warning(parser: argparse.ArgumentParser, horizon: int | None = None) -> None:
    add = parser.add_argument_group("a warning").add_argument
    add("--threshold", type=float, help="give the chance that a reading rises above this")
    add("--below", action="store_true", help="or that it falls below")
    add("--column", help="the reading that is meant, if there are several")
    add("--horizon", type=_at_least(1, MAX_HORIZON), default=horizon, metavar="STEPS", help="(72)")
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
        type=_at_least(1, MAX_CHAINS),
        help="chains, or sites, to run at once (all processors)",
    )
    _add_warning(parser)
    _add_scheduling(parser)
    _add_reading(parser)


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
    _add_reading(inspect)

    forecast = command("forecast", "forecast from a results folder")
    add = forecast.add_argument
    add("results", nargs="?", help="a folder written by fit, or by save_results")
    add("--data", metavar="FILE", help="newer readings, which may repeat the fitted ones")
    add("--out", help="the folder to write (forecast, inside the results)")
    add("--overwrite", action="store_true", help="replace an earlier forecast")
    _add_warning(forecast, 72)
    _add_scheduling(forecast)
    _add_reading(forecast)

    update = command("update", "add new readings to a results folder, and refresh its report")
    _add_update(update)

    report = command("report", "write the report of a results folder again")
    report.add_argument("results", help="a folder written by fit, or by save_results")
    _add_warning(report)
    _add_reading(report)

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
    _add_reading(decode)

    demo = command("demo", "fit the paper's model to a simulated lake")
    demo.add_argument("--out", default="hsmm-demo.png", help="the plot to save (hsmm-demo.png)")
    demo.add_argument(
        "--steps", type=_at_least(200, MAX_SIMULATED), default=5232, help="hours to simulate (5232)"
    )
    demo.add_argument("--draws", type=_draws, default="auto", help="for each of two chains (auto)")
    for each in (fit, forecast, update, demo):
        each.add_argument("--seed", type=_at_least(0), help="makes the run repeatable")
    return parser


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line. The folder of `forecast` may stand after the files of --future."""
    arguments = parser.parse_args(argv)
    if arguments.command == "forecast" and arguments.results is None:
        if len(arguments.future or ()) < 2:
            parser.error("the following arguments are required: results")
        arguments.results = arguments.future.pop()
    return arguments
