"""`pymc-hsmm fit`."""

import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_hsmm.cli.advice import advice_on
from pymc_hsmm.cli.attempts import Attempt, identity_of, workshop
from pymc_hsmm.cli.concerns import off_seasons
from pymc_hsmm.cli.each import fit_each
from pymc_hsmm.cli.fit_settings import settings_of
from pymc_hsmm.cli.one_fit import INTERRUPTED, fit_into
from pymc_hsmm.cli.reading_flags import read_aloud
from pymc_hsmm.errors import InputError
from pymc_hsmm.report.flag_spelling import as_flags
from pymc_hsmm.storage.folders import SETTINGS, UNFINISHED, require_free

_AGAIN = "The same command carries on from there."


def run(arguments: Namespace) -> int:
    """Write the results folder, or with --each one for every site."""
    settings = settings_of(arguments)
    if arguments.each is not None:
        return fit_each(arguments, settings)
    if arguments.scheduler is not None:
        raise ValueError("--scheduler runs the fits of --each. Name a column of sites.")
    out = Path(arguments.out).expanduser()
    require_free(out, arguments.overwrite or (out / UNFINISHED).is_dir(), SETTINGS)
    try:
        return _fit(arguments, settings, out)
    except InputError as error:
        raise advice_on(error, arguments) from None


def _fit(arguments: Namespace, settings: dict[str, Any], out: Path) -> int:
    frame = read_aloud(arguments.file, settings["read"], print)
    if "split_gap" not in settings["read"] and (concern := off_seasons(frame, settings)):
        warnings.warn(f"{concern} Try {' '.join(as_flags(concern.remedy))}.", stacklevel=1)
    rows = pd.util.hash_pandas_object(frame).to_numpy().tobytes()
    identity = identity_of(settings, arguments.states, rows)
    with workshop(out) as among:
        seed, given = settings["seed"], arguments.seed is not None
        attempt = Attempt.find(among, out, identity, seed, given, arguments.overwrite)
        try:
            require_free(out, arguments.overwrite or attempt.owns_the_target, SETTINGS)
            return _carry_out(attempt, frame, settings | {"seed": attempt.seed}, arguments)
        except KeyboardInterrupt:
            if not attempt.has_checkpoint:
                raise
            print(f"Interrupted; the run so far is in {among}. {_AGAIN}", file=sys.stderr)
            return INTERRUPTED
        finally:
            attempt.tidy()


def _carry_out(
    attempt: Attempt, frame: pd.DataFrame, settings: dict[str, Any], arguments: Namespace
) -> int:
    if attempt.has_checkpoint:
        print(f"Carrying on from the checkpoint in {attempt.folder}")
    cores = arguments.cores or min(arguments.chains, os.cpu_count() or 1)
    folder = attempt.empty_results()
    status = fit_into(folder, frame, settings, arguments.states, cores, attempt.checkpoint)
    where = attempt.finish(whole=status == 0)
    if status == 0:
        print("The results are in", arguments.out)
        return status
    text = (
        "Interrupted; the draws so far" if status == INTERRUPTED else "The draws, with no report,"
    )
    text += f" are in {where}."
    if where != attempt.target:
        text += f" The earlier results in {attempt.target} are as they were."
    print(text, _AGAIN * attempt.has_checkpoint)
    return status
