"""The flags of `pymc-hsmm fit`."""

import argparse

from pymc_hsmm.cli.flag_types import (
    CORES,
    SEVERAL,
    at_least,
    draws_or_auto,
    rate_or_auto,
    state_counts,
)
from pymc_hsmm.cli.reading_arguments import add_reading
from pymc_hsmm.limits import MAX_CHAINS, MAX_ITERATIONS
from pymc_hsmm.spec.options import (
    CHAINS,
    DURATIONS,
    EMISSIONS,
    MAX_DRAWS,
    METHODS,
    PRIORS,
    TRANSFORMS,
)

_FAMILIES, _SCALES = ", ".join(EMISSIONS), ", ".join(TRANSFORMS)


def _add_states(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the states, and how long a stay in one lasts").add_argument
    add(
        "--states",
        type=state_counts,
        default=[3],
        metavar="N",
        help="the number of states, or a range such as 2-5 to choose from (default: 3)",
    )
    add(
        "--state-names",
        nargs="+",
        metavar="NAME",
        help="names for the states, from the lowest mean reading to the highest",
    )
    add(
        "--duration",
        action="append",
        metavar="FORMULA",
        help="covariates whose values just before a stay set its length, as in 'temp + wind'; "
        "repeat it for single states, as in 'bloom=wind'",
    )
    add(
        "--hazard",
        action="append",
        metavar="FORMULA",
        help="covariates that can end a stay at any step, written like --duration",
    )
    add(
        "--durations",
        choices=DURATIONS,
        help="the distribution of a stay's length (default: negbinomial); geometric gives a "
        "plain hidden Markov model",
    )
    add("--jumps", metavar="FORMULA", help="covariates that decide which state comes next")
    add(
        "--allowed-jumps",
        **SEVERAL,
        metavar="FROM:TO",
        help="the only changes of state that can happen, as in 0:1 1:2; a state with none is "
        "never left",
    )
    add(
        "--known-states",
        metavar="COLUMN",
        help="a column that gives the state wherever it is known",
    )
    add(
        "--left-censored",
        action="store_true",
        help="allow the first stay to have begun before the series",
    )
    add(
        "--right-censored",
        action=argparse.BooleanOptionalAction,
        help="allow the last stay to go on after the series (default: yes, except in the paper's"
        " model)",
    )


def _add_readings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the readings within a state").add_argument
    add(
        "--emission",
        **SEVERAL,
        metavar="FAMILY",
        help="the distribution of the readings (default: normal), or one for each column, as in "
        f"step=gamma angle=vonmises: {_FAMILIES}",
    )
    add(
        "--transform",
        **SEVERAL,
        metavar="SCALE",
        help="fit on this scale, and answer in the readings' own units; one for all columns, or "
        f"as in pm=log: {_SCALES}",
    )
    add(
        "--mean",
        action="append",
        metavar="FORMULA",
        help="covariates of the mean reading, as in 'daily()' or 'C(season)'; repeat it for "
        "single columns, as in 'step=water'",
    )
    add(
        "--tied",
        **SEVERAL,
        metavar="NAME",
        help="parameters that have one value for all states, as in sigma2 or slope",
    )
    add(
        "--censored",
        **SEVERAL,
        metavar="COLUMN=LOW:HIGH",
        help="detection limits, as in no3=0.02 or par=:2000",
    )
    add(
        "--standardize",
        action="store_true",
        help="fit the standardised level of --y, as the paper does; it is scaled within each "
        "sequence, so it cannot compare years or lakes",
    )
    add(
        "--discount",
        type=float,
        default=0.95,
        help="the share of the past that --standardize keeps at each step (default: 0.95)",
    )
    add("--shift", action="store_true", help="before --standardize, move the smallest reading to 1")


def _add_structure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several series, and the priors").add_argument
    add(
        "--sequence",
        action="append",
        metavar="COLUMN",
        help="the column that tells independent series apart; repeat it for several columns",
    )
    add(
        "--group",
        metavar="COLUMN",
        help="the column of lakes, years or animals that get random effects",
    )
    add(
        "--prior",
        action="append",
        metavar="NAME=PRIOR",
        help="replace one prior or fix a parameter, as in 'mu=Normal(0, 5)', nu=4 or 'mu=[0, nan]'",
    )
    add("--priors", choices=PRIORS, help="the set of default priors (default: weak)")
    add(
        "--paper",
        action="store_true",
        help="use the paper's model and sampler, with --subsample 0.3",
    )


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add(
        "--method",
        choices=METHODS,
        default="gibbs",
        help="how to sample (default: gibbs); laplace is a quick approximation for a first look",
    )
    add(
        "--temper",
        action="store_true",
        help="use parallel tempering, which helps when the chains disagree",
    )
    add(
        "--subsample",
        type=rate_or_auto,
        metavar="RATE",
        help="the share of the readings used in each update of their parameters (default: auto)",
    )
    add(
        "--draws",
        type=draws_or_auto,
        help="draws in each chain (default: auto, which is until they converge; 20000 with "
        "--paper)",
    )
    add(
        "--max-draws",
        type=at_least(1, MAX_ITERATIONS),
        help=f"the draws in each chain at which auto gives up (default: {MAX_DRAWS})",
    )
    add(
        "--tune",
        type=at_least(0, MAX_ITERATIONS),
        help="warm-up iterations in each chain (default: as many as needed; 4000 with --paper)",
    )
    add(
        "--chains",
        type=at_least(1, MAX_CHAINS),
        default=CHAINS,
        help=f"the number of chains (default: {CHAINS})",
    )
    add("--cores", **CORES)


def add_fit(parser: argparse.ArgumentParser) -> None:
    """Add all the arguments of `fit`."""
    add = parser.add_argument
    add("file", help="a table as text, xlsx, Parquet or netCDF, which may be compressed")
    add(
        "--y",
        nargs="+",
        metavar="COLUMN",
        help="the column or columns to be modelled, unless --emission names them",
    )
    add(
        "--out",
        default="results",
        help="the folder to write (default: results); a fit that was stopped resumes there",
    )
    add(
        "--overwrite",
        action="store_true",
        help="replace earlier results, once the new ones are complete",
    )
    add(
        "--each",
        metavar="COLUMN",
        help="fit each site in this column separately, into its own folder",
    )
    add("--scheduler", metavar="ADDRESS", help="with --each, the Dask scheduler that runs the fits")
    for add_group in (_add_states, _add_readings, _add_structure, _add_sampling, add_reading):
        add_group(parser)
