"""One fit of the command line: from its file to its results and its report."""

import shutil
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_hsmm as hsmm
from pymc_hsmm.cli.reading_flags import sequence_labels
from pymc_hsmm.errors import NoDrawsError
from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.storage.checkpoint import RECORDS
from pymc_hsmm.storage.folders import DERIVED, SETTINGS

INTERRUPTED = 130  # the exit status

Say = Callable[[str], Any]


def _compare(
    frame: pd.DataFrame, settings: dict[str, Any], counts: list[int], how: dict[str, Any], say: Say
) -> Any:
    from pymc_hsmm.screening.state_choice import choice_in_words  # it loads Numba

    table, fits = hsmm.compare_n_states(
        frame,
        counts,
        sample_kwargs=settings["sample"] | how,
        return_fits=True,
        progressbar=say is print,
        random_seed=settings["seed"],
        **settings["model"],
    )
    if not fits:
        raise ValueError(f"No fit finished: {table['error'].iloc[0]}")
    n = table.attrs["chosen"]
    if n not in fits:  # the run was interrupted, or that fit failed
        n = int(table.loc[list(fits), "mpsrf"].fillna(float("inf")).idxmin())
        table.attrs["notes"].append(
            f"The fit that is reported has {n}: of those that finished, its chains agree best."
        )
    shown = table.replace({"error": {"KeyboardInterrupt: ": "interrupted"}})
    say(shown.to_string(float_format="{:.2f}".format))
    say(f"\nReporting {n} state{'s' * (n > 1)}. {in_flags(choice_in_words(table))}")
    return n, *fits[n], table


def _save(folder: Path, write: Callable[[Path], None], checkpoint: Path | None) -> None:
    """Write the draws. If the disk refuses, raise with one line that says where they are kept."""
    try:
        uninterrupted(write)(folder)
        return
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        text = f"The results cannot be written ({error.strerror})."
    spare = None
    try:
        write(spare := Path(tempfile.mkdtemp(prefix="pymc_hsmm-results-")))
        text += f" The draws are in {spare} instead."
    except OSError:
        if spare is not None:
            shutil.rmtree(spare, ignore_errors=True)
    if checkpoint is not None and any(checkpoint.rglob(RECORDS)):
        text += " Make room, and the same command carries on from its checkpoint."
    raise OSError(text)


def fit_into(
    folder: Path,
    frame: pd.DataFrame,
    settings: dict[str, Any],
    counts: list[int],
    cores: int,
    checkpoint: Path | None,
    say: Say = print,
) -> int:
    """Sample, fill an empty folder, and return the exit status. Only `print` gets bars."""
    span = f"{frame.index[0]} to {frame.index[-1]}"
    say(f"Read {len(frame):,} steps, {span}. Seed {settings['seed']}.")
    # These load PyMC, so they come after the quick checks.
    from pymc_hsmm.inference.sampler import was_interrupted
    from pymc_hsmm.posterior.fit import Fit
    from pymc_hsmm.report.page import Report, verdict_lines
    from pymc_hsmm.workflow.results import write_results
    from pymc_hsmm.workflow.sampling import sample_unannounced

    how, comparison = {"cores": cores, "checkpoint": checkpoint}, None
    if len(counts) > 1:
        n, idata, model, comparison = _compare(frame, settings, counts, how, say)
        interrupted = comparison["error"].str.startswith("KeyboardInterrupt").any()
    else:
        n, model = counts[0], hsmm.build_model(frame, n_states=counts[0], **settings["model"])
        options = {"random_seed": settings["seed"], "progressbar": say is print, **how}
        try:
            idata = sample_unannounced(model, check=False, **options, **settings["sample"])
        except NoDrawsError:
            say("No chain had finished tuning, so there are no draws to keep.")
            raise KeyboardInterrupt from None
        interrupted = was_interrupted(idata)
    settings = settings | {"interrupted": bool(interrupted), "notes": frame.attrs["notes"]}
    if "last_steps" in frame.attrs:
        settings["last_steps"] = frame.attrs["last_steps"]
    settings["model"] = settings["model"] | {"n_states": n}
    fit = Fit(idata, model)
    fit.sequences = sequence_labels(frame, settings)
    try:
        _save(folder, lambda path: write_results(path, fit, frame, settings), checkpoint)
        say("Writing the tables and the report.")
        report = Report(fit, settings)
        report.write(folder, comparison)
        say(verdict_lines(report.verdicts))
    except (Exception, KeyboardInterrupt) as error:
        if not (folder / SETTINGS).is_file():
            raise
        if isinstance(error, OSError | KeyboardInterrupt):  # the last table may be cut short
            for name in DERIVED:
                (folder / name).unlink(missing_ok=True)
        stopped = isinstance(error, KeyboardInterrupt)
        cause = "it was interrupted." if stopped else repr(error)
        warnings.warn(f"The draws are saved, but the report is not: {cause}", stacklevel=1)
        return INTERRUPTED if stopped else 1
    return INTERRUPTED if interrupted else 0
