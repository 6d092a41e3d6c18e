"""`pymc-hsmm demo`: the paper's model, on a simulated lake."""

import itertools
import os
from argparse import Namespace
from pathlib import Path

import pymc_hsmm as hsmm
from pymc_hsmm.studies.simulated_lake import COVARIATES


def run(arguments: Namespace) -> int:
    """Simulate, fit, print the truth beside the estimates, and save a plot."""
    out, seed = Path(arguments.out), 1 if arguments.seed is None else arguments.seed
    if out.is_dir() or not out.resolve().parent.is_dir():
        raise ValueError(f"Cannot save a plot as {out}: give a file in a folder that exists.")
    print(f"Simulating {arguments.steps:,} hours of a lake from the paper's Tables 1, 2 and 4.")
    print("The first run compiles the kernels, which takes most of its time.")
    from pymc_hsmm.posterior.fit import Fit
    from pymc_hsmm.report.page import png, verdict_lines

    lake = hsmm.simulate_lake(arguments.steps, random_seed=seed)
    model = hsmm.build_model(  # the simulation cuts the last stay short, so it is censored
        lake.data, "y", " + ".join(COVARIATES), 3, "poisson", "paper", right_censored=True
    )
    idata = hsmm.sample(
        model,
        subsample=0.3,
        draws=arguments.draws,
        tune=None if arguments.draws == "auto" else min(arguments.draws, 1000),
        chains=2,
        cores=min(2, os.cpu_count() or 1),
        random_seed=seed,
        check=False,
    )
    fit = Fit(idata, model)  # keeps its verdicts
    table = hsmm.summary(fit).droplevel("table")
    truth = {}
    for name in ("mu", "sigma2", "P", "beta"):
        labels = itertools.product(*(model.coords[dim] for dim in model.named_vars_to_dims[name]))
        for label, value in zip(labels, lake.truth[name].flat, strict=True):
            truth[f"{name}[{', '.join(map(str, label))}]"] = value
    table = table.loc[
        [name for name in truth if name in table.index], ["mean", "lower", "upper", "r_hat"]
    ]
    table.insert(0, "truth", table.index.map(truth))
    print("", table.to_string(float_format="{:.2f}".format), sep="\n")
    covered = table["truth"].between(table["lower"], table["upper"]).sum()
    print(f"\n{covered} of {len(table)} intervals (95%) cover the truth.\n")
    print(verdict_lines(hsmm.check(fit)))
    middle = arguments.steps // 2
    out.write_bytes(png(hsmm.plot_states(fit, zoom=(middle, middle + arguments.steps // 10))))
    print(f"Saved {out}")
    return 0
