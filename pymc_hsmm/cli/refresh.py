"""Bring one results folder up to date: the work of `update` and `report`, on any machine."""

import contextlib
import json
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import pymc_hsmm as hsmm
from pymc_hsmm.cli.attempts import digest
from pymc_hsmm.cli.for_schedulers import last_reading, warning_record
from pymc_hsmm.cli.futures import followed, following, read_members
from pymc_hsmm.cli.later_rows import Source, how_to_read, name_of, rows_of
from pymc_hsmm.cli.reading_flags import sequence_labels, with_flags
from pymc_hsmm.cli.site import site_notes
from pymc_hsmm.cli.update_rows import UpdateRows
from pymc_hsmm.errors import FitWarning, OutOfSeasonError
from pymc_hsmm.inference.sampler import was_interrupted
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.provenance import UPDATE, recorded
from pymc_hsmm.predict.passing import Threshold
from pymc_hsmm.report.outlook import Outlook, Question
from pymc_hsmm.report.page import REPORT, Report
from pymc_hsmm.spec.repeats import REPLACED, contradiction_error
from pymc_hsmm.storage.folders import WARNING, current
from pymc_hsmm.studies.many import alone
from pymc_hsmm.workflow.results import OWN_ENTRIES, Results, write_results

Answer = dict[str, Any]  # what --json prints


def _stored_warning(folder: Path) -> dict[str, Any]:
    path = current(folder, WARNING)
    return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}


def stored_question(folder: Path) -> Question | None:
    """Return what the folder's report was last asked."""
    try:
        stored = _stored_warning(folder)
        return Question(**{name: stored[name] for name in Question._fields}) if stored else None
    except (ValueError, LookupError, TypeError):
        raise ValueError(
            f"{folder / WARNING} is damaged. Delete it, and give --threshold."
        ) from None


def _digest_of(*frames: pd.DataFrame) -> str:
    return digest("".join(frame.to_csv() for frame in frames))


def _failed_checks(folder: Path) -> list[str]:
    checks = pd.read_csv(current(folder, "checks.csv"))
    return checks["check"][~checks["passed"]].tolist()


class Refresh(NamedTuple):
    """What to do to a folder. With `always`, its report is written even if nothing is new."""

    folder: Path
    data: Source | None
    futures: list[Source]
    member: str | None
    question: Question | None
    reading: dict[str, Any]  # the flags that were given, over those of the fit
    accept_revisions: bool = False
    cores: int | None = None
    seed: int | None = None
    always: bool = False

    def _updated(self, old: Results, options: dict[str, Any], fit: Fit) -> Results | None:
        assert self.data is not None and fit.description is not None
        options = options | {"last_steps": old.settings.get("last_steps", "{}")}
        try:
            rows = UpdateRows(self.data, options, fit.description, old.data)
        except OutOfSeasonError:
            warnings.warn("The file has no readings in the fitted months.", stacklevel=1)
            return None
        source = {"file": Path(name_of(self.data)).name, "sha256": _digest_of(rows.frame)}
        if not rows.is_timed and old.settings.get("updated", {}).get("sha256") == source["sha256"]:
            return None  # without times, only this tells that the rows are in already
        seed = [old.settings.get("seed", 0), fit.n_steps] if self.seed is None else self.seed
        how = old.settings.get("sample", {}) | {"check": False, "cores": self.cores}
        if rows.contradictions and not self.accept_revisions:
            raise contradiction_error(rows.contradictions)
        accept = self.accept_revisions or rows.completes_a_step
        with warnings.catch_warnings():
            if rows.completes_a_step and not rows.contradictions:  # that is a daily matter
                warnings.filterwarnings("ignore", REPLACED, FitWarning)
            idata = hsmm.update(fit, rows.frame, accept_revisions=accept, random_seed=seed, **how)
        if (method := idata["posterior"].attrs["update"]) == "unchanged":
            return None
        if method == "refitted" and was_interrupted(idata):
            raise KeyboardInterrupt
        longer = Fit(idata)
        assert longer.description is not None
        settings = {key: x for key, x in old.settings.items() if key not in OWN_ENTRIES}
        settings |= {"updated": source} | ({"interrupted": False} if method == "refitted" else {})
        settings |= {"last_steps": rows.last_steps} if rows.last_steps else {}
        return Results(idata, longer.model, rows.to_store(longer.description), settings)

    def _followed(
        self, fit: Fit, results: Results, options: dict[str, Any]
    ) -> tuple[pd.DataFrame, list[pd.DataFrame] | None]:
        """Return the rows of the sequence that a warning is about, and its future covariates."""
        assert fit.description is not None
        if self.futures and self.question is None:
            raise ValueError("--future is for the chance of passing a --threshold. Give one.")
        members = read_members(self.futures, self.member, options, fit.description, results.data)
        labels = followed(results.data, options["sequence"], [x for _, x in members])
        past = rows_of(results.data, labels)
        return past, following(members, labels, options, fit.description, past)

    def into(self, scratch: Path) -> Answer:
        """Write the files that change into an empty folder, and say what was done."""
        results = hsmm.load_results(self.folder)
        fit, answer = (
            Fit(results.idata, results.model),
            dict[str, Any](status="unchanged", n_added=0),
        )
        assert fit.description is not None
        options, columns = (
            with_flags(how_to_read(results.settings, fit.description), self.reading),
            fit.description.settings.y,
        )
        if self.question is not None:
            Threshold.of(fit, self.question.threshold, self.question.column, self.question.below)
        if self.data is not None and (longer := self._updated(results, options, fit)) is not None:
            results, fit, done = longer, Fit(longer.idata), recorded(longer.idata, UPDATE)
            answer = {
                "status": longer.idata["posterior"].attrs["update"],
                "n_added": done["n_added"],
            }
            write_results(scratch, fit, results.data, results.settings)
        fit.sequences = sequence_labels(results.data, results.settings)
        past, future = self._followed(fit, results, options)
        warning = _stored_warning(self.folder) if self.question else {}
        asked = self.question and {"future_sha256": future and _digest_of(*future)}
        is_current = (
            not self.always
            and answer["status"] == "unchanged"
            and all(current(self.folder, name).is_file() for name in (REPORT, "checks.csv"))
            and self._asks_as_before(fit)
            and (future is None or asked == {"future_sha256": warning.get("future_sha256")})
        )
        if not is_current:
            report, outlook = (
                Report(fit, results.settings),
                self.question and Outlook(fit, self.question, future),
            )
            report.write(scratch, outlook=outlook)
            if outlook and asked:
                warning = warning_record(outlook) | asked
                (scratch / WARNING).write_text(
                    f"{json.dumps(warning, indent=2)}\n", encoding="utf-8"
                )
        column = [x for x in columns if str(x) == warning.get("column")] or columns
        return answer | {
            "n_steps": fit.n_steps,
            "report_written": not is_current,
            "failed_checks": _failed_checks(self.folder if is_current else scratch),
            "last_reading": last_reading(past if warning else results.data, column),
            "exceedance": warning or None,
        }

    def _asks_as_before(self, fit: Fit) -> bool:
        if (own := self.question) is None:
            return True
        name = Threshold.of(fit, own.threshold, own.column, own.below).column.name
        return own._replace(column=name) == stored_question(self.folder)


class Refreshed(NamedTuple):
    """What a worker sends back: the answer, and the files that changed."""

    answer: Answer
    files: dict[str, bytes]


class SiteRefresh(NamedTuple):
    """One site's job. It brings the folder's `files`, if the worker may not share our disk."""

    refresh: Refresh
    files: dict[str, bytes] | None

    def run(self) -> Refreshed:
        import matplotlib

        matplotlib.use("Agg")
        with alone(), tempfile.TemporaryDirectory() as scratch, site_notes() as notes:
            refresh, new = self.refresh, Path(scratch, "new")
            if self.files is not None:
                refresh = refresh._replace(folder=Path(scratch))
                for name, content in self.files.items():
                    Path(scratch, name).write_bytes(content)
            new.mkdir()
            with contextlib.redirect_stdout(None):
                answer = refresh.into(new)
            files = {path.name: path.read_bytes() for path in new.iterdir()}
        return Refreshed(answer | {"notes": notes}, files)
