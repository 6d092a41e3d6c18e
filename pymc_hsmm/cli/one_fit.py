"""One fit of the command line: from its file to its results and its report."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_hsmm as hsmm
from pymc_hsmm.cli.reading_flags import read_aloud, sequence_labels
from pymc_hsmm.errors import NoDrawsError

CONVERGED = 1.2  # Brooks and Gelman's bound on the MPSRF

Say = Callable[[str], Any]


def _compare(
    frame: pd.DataFrame, settings: dict[str, Any], counts: list[int], cores: int, say: Say
) -> Any:
    table, fits = hsmm.compare_n_states(
        frame,
        counts,
        sample_kwargs=settings["sample"] | {"cores": cores},
        return_fits=True,
        progressbar=say is print,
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
    say(table.to_string(float_format="{:.2f}".format) + f"\n\nReporting {n} states: {rule}.")
    return n, *fits[n], table


def fit_into(
    folder: Path,
    source: Any,
    settings: dict[str, Any],
    counts: list[int],
    cores: int,
    say: Say = print,
) -> int:
    """Read, sample, fill an empty folder, and return the exit status. Only `print` gets bars."""
    frame, comparison = read_aloud(source, settings["read"], say), None
    span = f"{frame.index[0]} to {frame.index[-1]}"
    say(f"Read {len(frame):,} steps, {span}. Seed {settings['seed']}.")
    # These load PyMC, so they come after the quick checks.
    from pymc_hsmm.posterior.fit import Fit
    from pymc_hsmm.report.page import verdict_lines, write_report
    from pymc_hsmm.studies.many import was_interrupted
    from pymc_hsmm.workflow.results import write_results
    from pymc_hsmm.workflow.sampling import sample_unannounced

    if len(counts) > 1:
        n, idata, model, comparison = _compare(frame, settings, counts, cores, say)
        interrupted = comparison["error"].str.startswith("KeyboardInterrupt").any()
    else:
        n, model = counts[0], hsmm.build_model(frame, n_states=counts[0], **settings["model"])
        options = {"random_seed": settings["seed"], "cores": cores, "progressbar": say is print}
        try:
            idata = sample_unannounced(model, check=False, **options, **settings["sample"])
        except NoDrawsError:
            say("No chain had finished tuning, so there are no draws to keep.")
            raise KeyboardInterrupt from None
        interrupted = was_interrupted(idata, settings["sample"])
    settings = settings | {"interrupted": bool(interrupted), "notes": frame.attrs["notes"]}
    settings["model"] = settings["model"] | {"n_states": n}
    fit = Fit(idata, model)
    fit.sequences = sequence_labels(frame, settings)
    write_results(folder, fit, frame, settings)
    say("Writing the tables and the report.")
    try:
        say(verdict_lines(write_report(folder, fit, settings, comparison)))
    except (Exception, KeyboardInterrupt) as error:
        warnings.warn(f"The draws are saved, but the report is not: {error!r}", stacklevel=1)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 130 if interrupted else 0
