"""`pymc-hsmm fit`."""

import os
from argparse import Namespace
from pathlib import Path

from pymc_hsmm.cli.fit_settings import settings_of
from pymc_hsmm.cli.one_fit import fit_into
from pymc_hsmm.storage.folders import DERIVED, SETTINGS, new_folder


def run(arguments: Namespace) -> int:
    """Write the results folder, or with --each one for every site."""
    settings = settings_of(arguments)
    if arguments.each is not None:
        from pymc_hsmm.cli.each import fit_each

        return fit_each(arguments, settings)
    if arguments.scheduler is not None:
        raise ValueError("--scheduler runs the fits of --each. Name a column of sites.")
    cores = arguments.cores or min(arguments.chains, os.cpu_count() or 1)
    with new_folder(Path(arguments.out), arguments.overwrite, SETTINGS, DERIVED) as folder:
        status = fit_into(folder, arguments.file, settings, arguments.states, cores)
    where = "Interrupted; the draws so far are in" if status == 130 else "The results are in"
    print(where, arguments.out)
    return status
