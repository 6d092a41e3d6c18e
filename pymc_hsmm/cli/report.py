"""`pymc-hsmm report`."""

from argparse import Namespace
from pathlib import Path

from pymc_hsmm.cli.update import in_words, refresh_of, replacing
from pymc_hsmm.report.page import REPORT
from pymc_hsmm.storage.folders import WARNING


def run(arguments: Namespace) -> int:
    """Write a folder's report and tables again, from its stored draws."""
    folder = Path(arguments.results).expanduser().absolute()
    with replacing(folder) as scratch:
        refresh = refresh_of(arguments, folder, None, arguments.future or [])
        answer = refresh._replace(always=True).into(scratch)
        (scratch / WARNING).unlink(missing_ok=True)  # the question of `update` stays as it is
    print(*in_words(answer), f"The report is {Path(arguments.results) / REPORT}", sep="\n")
    return 0
