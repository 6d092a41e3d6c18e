"""From the flags of `pymc-hsmm fit` to what is read, built and sampled."""

import secrets
from argparse import Namespace
from pathlib import Path
from typing import Any

from pymc_hsmm.cli.model_flags import emission_of, model_tables
from pymc_hsmm.cli.reading_flags import reading_options
from pymc_hsmm.readers.options import SEASON
from pymc_hsmm.spec.formula import Formula
from pymc_hsmm.spec.formula_syntax import formula_columns
from pymc_hsmm.spec.options import AUTO, EMISSIONS, MAX_DRAWS, right_censored_by_default
from pymc_hsmm.spec.settings import keys_of

_AS_GIVEN = [
    "jumps", "group", "known_states", "state_names", "standardize", "discount",
    "shift", "left_censored", "right_censored",
]  # fmt: skip


def _families(y: list[str], emission: str | dict[str, str]) -> dict[str, Any]:
    """Return the family of each observed column that has been given one."""
    if emission == "normal":
        return {}  # without loading PyMC
    from pymc_hsmm.families import FAMILIES

    names = emission if isinstance(emission, dict) else dict.fromkeys(y, emission)
    if unknown := [name for name in names.values() if name not in EMISSIONS]:
        raise ValueError(f"--emission must be among {', '.join(EMISSIONS)}; not {unknown[0]!r}.")
    return {column: FAMILIES[name] for column, name in names.items() if name != AUTO}


def settings_of(arguments: Namespace) -> dict[str, Any]:
    """Resolve the defaults, so that the stored model does not depend on the version."""
    families = {"durations": "negbinomial", "priors": "weak", "emission": "normal"}
    sampler: dict[str, Any] = {"subsample": "auto", "draws": "auto", "tune": None}
    arguments = Namespace(**vars(arguments) | {"emission": emission_of(arguments)})
    if arguments.paper:
        families |= {"durations": "poisson", "priors": "paper"}
        sampler |= {"subsample": 0.3} | ({} if arguments.temper else {"draws": 20000, "tune": 4000})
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
    series = list(dict.fromkeys([*(arguments.sequence or ()), *[SEASON] * bool(arguments.months)]))
    keys, observed = keys_of(series, arguments.group), _families(model["y"], model["emission"])
    labels = [name for name, family in observed.items() if family.coded]
    read: dict[str, Any] = {"y": [name for name in model["y"] if name not in labels]}
    read |= {"covariates": list(dict.fromkeys(covariates)), "sequence": keys}
    read |= {"columns": [*labels, *filter(None, [arguments.known_states])]}
    read |= reading_options(arguments)
    if arguments.step is not None and (angles := [x for x in observed if observed[x].circular]):
        rules = read.get("aggregate", {})
        means = [x for x in angles if rules.get(x, "mean") == "mean"]
        read["aggregate"] = rules | dict.fromkeys(means, "circular")
    model["sequence"] = series if len(series) > 1 else next(iter(series), None)
    if arguments.split_gap is not None:
        model["sequence"] = "sequence"
    if model["right_censored"] is None:
        model["right_censored"] = right_censored_by_default(
            model["durations"], model["priors"], model["hazard"]
        )
    sampler |= {"method": arguments.method, "chains": arguments.chains}
    sampler |= {"temper": True} if arguments.temper else {}
    sampler["duration_step"] = "metropolis" if arguments.paper else "auto"
    if sampler["draws"] == "auto" and arguments.method != "laplace":
        sampler["max_draws"] = arguments.max_draws or MAX_DRAWS
    elif arguments.max_draws is not None:
        raise ValueError("--max-draws is the ceiling of --draws auto, when sampling.")
    return {
        "file": Path(arguments.file).name,
        "seed": secrets.randbits(31) if arguments.seed is None else arguments.seed,
        "read": read,
        "model": model,
        "sample": sampler,
    }
