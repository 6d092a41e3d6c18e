"""One site of `fit --each`: its job, which may run on another machine, and its folder."""

import contextlib
import json
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pymc_hsmm.cli.attempts import Attempt, digest
from pymc_hsmm.cli.one_fit import fit_into
from pymc_hsmm.cli.reading_flags import read_aloud
from pymc_hsmm.columns.table import Part
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.storage.folders import SETTINGS, current, has_content, require_free, write_whole

_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # no folder's name on Windows


def folder_names(labels: list[str]) -> dict[str, str]:
    """Name a folder for each label: the label itself, where every file system keeps it apart."""
    names, counts = {}, Counter(label.casefold() for label in labels)
    for label in labels:
        plain = re.sub(r"[^\w-]+", "_", label).strip("_-")[:40]
        safe = (
            "" != plain == label and not _DEVICES.fullmatch(plain) and counts[label.casefold()] == 1
        )
        names[label] = plain if safe else f"{plain or 'site'}-{digest(label)[:6]}"
    return names


@contextlib.contextmanager
def site_notes() -> Iterator[list[str]]:
    """Yield a list that holds the block's warnings once it has ended, each of them once."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "(?!.*BLAS)", UserWarning)
        yield notes
    notes += dict.fromkeys(in_flags(x.message) for x in caught)


class Outcome(NamedTuple):
    """The exit status of a fit, the files that it wrote, and its warnings or its error."""

    status: int
    files: dict[str, bytes]
    notes: list[str]


class Site(NamedTuple):
    """`settings["site"]` holds the `label`, and a `fingerprint` of the rows and the flags."""

    part: Part
    settings: dict[str, Any]
    counts: list[int]
    identity: dict[str, Any]
    attempt: Attempt | None = None

    def run(self) -> Outcome:
        """Do the work. The files come back as bytes, since a worker may not share our disk."""
        import matplotlib

        from pymc_hsmm.studies.many import alone

        matplotlib.use("Agg")
        with alone(), tempfile.TemporaryDirectory() as scratch, site_notes() as notes:
            try:
                frame = read_aloud(self.part, self.settings["read"], len)
                checkpoint = self.attempt.checkpoint if self.attempt else None
                status = fit_into(
                    Path(scratch), frame, self.settings, self.counts, 1, checkpoint, len
                )
            except ValueError as error:
                return Outcome(2, {}, [in_flags(error)])
            files = {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
        return Outcome(status, files, notes)

    def earlier(self, folder: Path) -> str:
        """Tell whether the folder holds this very fit "done", an "unfinished" one, or "other"."""
        try:
            stored = json.loads(current(folder, SETTINGS).read_text(encoding="utf-8"))
            if stored["site"] != self.settings["site"]:
                return "other"
            whole = not stored["interrupted"] and (folder / "report.html").is_file()
            whole &= current(folder, SETTINGS) == folder / SETTINGS  # and all files have moved in
        except (OSError, ValueError, KeyError, TypeError):
            return "other" if has_content(folder) else "unfinished"
        return "done" if whole else "unfinished"


def store(outcome: Outcome, attempt: Attempt) -> None:
    """Write a site's folder, whole or not at all."""
    require_free(attempt.target, True, SETTINGS)
    folder = attempt.empty_results()
    for name in sorted(outcome.files, key=lambda name: name == SETTINGS):
        write_whole(folder / Path(name).name, outcome.files[name])
    attempt.finish(whole=outcome.status == 0)


def findings(folder: Path) -> dict[str, Any]:
    """Return a finished site's row of the table."""
    checks, summary, stays = (
        pd.read_csv(folder / f"{name}.csv", keep_default_na=False, na_values=[""])
        for name in ("checks", "summary", "stays")
    )
    row = {"failed_checks": " ".join(checks["check"][~checks["passed"]])}
    if "status" in checks:  # folders of format 2 lack it
        row["checks_not_judged"] = " ".join(checks["check"][checks["status"] == "not judged"])
    row |= {"steps": stays["length"].sum(), "r_hat": summary["r_hat"].max()}
    row |= {"last_state": stays["state"].iloc[-1], "since": stays["start"].iloc[-1]}
    shown = summary[summary["table"].isin(["emissions", "stays", "effects"])]
    for name, table, *numbers in shown[["name", "table", "mean", "lower", "upper"]].to_numpy():
        if table != "stays" or name.startswith(("share_of_time", "mean_length")):
            row |= dict(zip([name, f"{name} lower", f"{name} upper"], numbers, strict=True))
    return row
