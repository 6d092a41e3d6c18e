"""`pymc-hsmm fit`."""

import os
import secrets
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_hsmm as hsmm
from pymc_hsmm.cli.inspect import reading_options
from pymc_hsmm.cli.model_flags import emission_of, model_tables
from pymc_hsmm.data.folders import DERIVED, SETTINGS, new_folder
from pymc_hsmm.data.formula import Formula, formula_columns
from pymc_hsmm.data.options import DRAWS, TUNE, right_censored_by_default
from pymc_hsmm.errors import NoDrawsError

_AS_GIVEN = [
    "jumps", "group", "known_states", "state_names", "standardize", "discount",
    "shift", "left_censored", "right_censored",
]  # fmt: skip
CONVERGED = 1.2  # Brooks and Gelman's bound on the MPSRF


def _label_columns(y: list[str], emission: str | dict[str, str], step: str | None) -> list[str]:
    """Return the observed columns that may hold text."""
    if emission == "normal":
        return []  # without loading PyMC
    from pymc_hsmm.families import FAMILIES

    names = emission if isinstance(emission, dict) else dict.fromkeys(y, emission)
    if unknown := [name for name in names.values() if name not in FAMILIES]:
        raise ValueError(f"--emission must be among {', '.join(FAMILIES)}; not {unknown[0]!r}.")
    if step is not None and any(FAMILIES[name].circular for name in names.values()):
        raise ValueError("--step takes the largest reading of each step, which angles do not have.")
    return [column for column, name in names.items() if FAMILIES[name].coded]


def _settings(arguments: Namespace) -> dict[str, Any]:
    """Resolve every default, so that the stored settings do not depend on the version."""
    families = {"durations": "negbinomial", "priors": "weak", "emission": "normal"}
    sampler = {"subsample": "auto", "draws": DRAWS, "tune": TUNE}
    arguments = Namespace(**vars(arguments) | {"emission": emission_of(arguments)})
    if arguments.paper:
        families |= {"durations": "poisson", "priors": "paper"}
        sampler = {"subsample": 0.3, "draws": 20000, "tune": 4000}
        for name, value in families.items():
            if getattr(arguments, name) not in (None, value):
                raise ValueError(f"--paper means --{name} {value}; leave out one of the two.")
    for defaults in (families, sampler):
        defaults |= {k: v for k in defaults if (v := getattr(arguments, k)) is not None}
    if sampler["subsample"] not in ("auto", 1) and (families["emission"], arguments.method) != (
        "normal",
        "gibbs",
    ):
        raise ValueError(
            "Subsampling needs --emission normal and --method gibbs. Add --subsample 1."
        )
    if arguments.state_names and len(arguments.states) > 1:
        raise ValueError("--state-names needs a single number of --states.")

    model: dict[str, Any] = {name: getattr(arguments, name) for name in _AS_GIVEN} | families
    model |= model_tables(arguments)
    if not arguments.y and not isinstance(model["emission"], dict):
        raise ValueError("Name the observed columns with --y, or as in --emission step=gamma.")
    model["y"] = arguments.y or list(model["emission"])
    covariates = []
    for given in filter(None, map(model.get, ("duration", "hazard", "jumps", "mean"))):
        for text in given.values() if isinstance(given, dict) else [given]:
            covariates += Formula(text, formula_columns(text)).columns
    keys = list(dict.fromkeys(filter(None, (arguments.sequence, arguments.group))))
    labels = _label_columns(model["y"], model["emission"], arguments.step)
    read = {"y": [name for name in model["y"] if name not in labels]}
    read |= {"covariates": list(dict.fromkeys(covariates)), "sequence": keys}
    read |= {"columns": [*labels, *filter(None, [arguments.known_states])]}
    model["sequence"] = arguments.sequence if arguments.split_gap is None else "sequence"
    if model["right_censored"] is None:
        model["right_censored"] = right_censored_by_default(
            model["durations"], model["priors"], model["hazard"]
        )
    sampler |= {"method": arguments.method, "chains": arguments.chains}
    sampler["duration_step"] = "metropolis" if arguments.paper else "nuts"
    return {
        "file": Path(arguments.file).name,
        "seed": secrets.randbits(31) if arguments.seed is None else arguments.seed,
        "read": read | reading_options(arguments),
        "model": model,
        "sample": sampler,
    }


def _compare(frame: pd.DataFrame, settings: dict[str, Any], counts: list[int], cores: int) -> Any:
    table, fits = hsmm.compare_n_states(
        frame,
        counts,
        sample_kwargs=settings["sample"] | {"cores": cores},
        return_fits=True,
        random_seed=settings["seed"],
        **settings["model"],
    )
    if not fits:
        raise ValueError(f"No fit finished: {table['error'].iloc[0]}")
    done = table.loc[list(fits)]
    converged = done[done["mpsrf"] < CONVERGED].dropna(subset="held_out")
    n = int(
        converged["held_out"].idxmax()
        if len(converged)
        else done["mpsrf"].fillna(float("inf")).idxmin()
    )
    rule = (
        "the best held-out score among converged fits" if len(converged) else "the smallest MPSRF"
    )
    print(
        table.to_string(float_format="{:.2f}".format), f"\nReporting {n} states: {rule}.", sep="\n"
    )
    return n, *fits[n], table


def run(arguments: Namespace) -> int:
    """Read, sample, and write the results folder."""
    settings, counts, comparison = _settings(arguments), arguments.states, None
    cores = arguments.cores or min(arguments.chains, os.cpu_count() or 1)
    with new_folder(Path(arguments.out), arguments.overwrite, SETTINGS, DERIVED) as folder:
        frame = hsmm.read_series(arguments.file, **settings["read"])
        print(
            f"Read {len(frame):,} steps, {frame.index[0]} to {frame.index[-1]}. Seed "
            f"{settings['seed']}."
        )
        # These load PyMC, so they come after the quick checks.
        from pymc_hsmm.analysis.fit import Fit
        from pymc_hsmm.cli.report import print_verdicts, write_report
        from pymc_hsmm.workflow.results import write_results
        from pymc_hsmm.workflow.sampling import sample_unannounced

        if len(counts) > 1:
            n, idata, model, comparison = _compare(frame, settings, counts, cores)
            interrupted = comparison["error"].str.startswith("KeyboardInterrupt").any()
        else:
            n, model = counts[0], hsmm.build_model(frame, n_states=counts[0], **settings["model"])
            try:
                idata = sample_unannounced(
                    model,
                    random_seed=settings["seed"],
                    cores=cores,
                    check=False,
                    **settings["sample"],
                )
            except NoDrawsError:
                print("No chain had finished tuning, so there are no draws to keep.")
                raise KeyboardInterrupt from None
            sizes = idata["posterior"].sizes
            interrupted = (
                sizes["chain"] * sizes["draw"] < arguments.chains * settings["sample"]["draws"]
            )
        settings["model"]["n_states"] = n
        settings |= {"interrupted": bool(interrupted), "notes": frame.attrs["notes"]}
        fit = Fit(idata, model)
        write_results(folder, fit, frame, settings)
        print("Writing the tables and the report.")
        status = 130 if interrupted else 0
        try:
            print_verdicts(write_report(folder, fit, settings, comparison))
        except (Exception, KeyboardInterrupt) as error:
            warnings.warn(f"The draws are saved, but the report is not: {error!r}", stacklevel=1)
            status = 130 if isinstance(error, KeyboardInterrupt) else 1
    print(
        "Interrupted; the draws so far are in" if interrupted else "The results are in",
        arguments.out,
    )
    return status
