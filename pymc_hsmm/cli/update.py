"""`pymc-hsmm update`: new readings go into a results folder, or into one for each site."""

import contextlib
import json
import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pymc_hsmm.cli import each
from pymc_hsmm.cli.attempts import workshop
from pymc_hsmm.cli.for_schedulers import STALE, age_in_words, is_stale, max_age_of, question_of
from pymc_hsmm.cli.reading_flags import reading_options
from pymc_hsmm.cli.refresh import Answer, Refresh, Refreshed, SiteRefresh, stored_question
from pymc_hsmm.columns.table import Part
from pymc_hsmm.readers.splitting import split_file
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.storage import folders
from pymc_hsmm.storage.folders import DATA, POSTERIOR, SETTINGS, WARNING, current

_SENT = (SETTINGS, POSTERIOR, DATA, WARNING, "checks.csv")  # to a worker on another machine
_DONE = {
    "unchanged": "The file holds nothing new.",
    "reweighted": "Added {n_added:,} step(s), by reweighting the draws.",
    "refitted": "Added {n_added:,} step(s), and sampled again.",
}


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Lock a results folder, and yield an empty one whose files then replace its own at once."""
    if not current(folder, SETTINGS).is_file():
        raise ValueError(f"{folder} is not a results folder: it has no {SETTINGS}.")
    with workshop(folder) as among:
        folders.move_in(folder, SETTINGS)  # what a killed run had ready
        shutil.rmtree(scratch := among / "update", ignore_errors=True)
        scratch.mkdir()
        try:
            yield scratch
            if any(scratch.iterdir()):
                # The comparison of numbers of states remains the reason for this one.
                outdated = {*folders.DERIVED} - {"comparison.csv"}
                folders.publish(
                    scratch, folder, SETTINGS, outdated if (scratch / SETTINGS).exists() else ()
                )
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def refresh_of(arguments: Namespace, folder: Path, data: Any, futures: list[Any]) -> Refresh:
    """Collect what the flags ask of one folder."""
    question = question_of(arguments, stored_question(folder))
    return Refresh(folder, data, futures, arguments.member, question, reading_options(arguments))


def in_words(answer: Answer) -> list[str]:
    """Say what a run found."""
    lines = [age_in_words(answer["last_reading"])]
    if warning := answer["exceedance"]:
        lines += [*warning["sentences"], *warning["caveats"]]
    if failed := answer["failed_checks"]:
        lines.append(f"These checks fail, and the report says what to do: {', '.join(failed)}.")
    return lines


def _job(arguments: Namespace, folder: Path, data: Any, futures: list[Any]) -> Refresh:
    more = {x: getattr(arguments, x) for x in ("accept_revisions", "cores", "seed")}
    return refresh_of(arguments, folder, data, futures)._replace(**more)


def _site_jobs(
    arguments: Namespace, out: Path, rows: dict[str, dict[str, Any]]
) -> dict[str, SiteRefresh]:
    """Cut the files by site. A site that the file lacks gets a job too, which adds nothing."""
    done = {label: out / row["folder"] for label, row in rows.items()}
    done = {label: x for label, x in done.items() if current(x, SETTINGS).is_file()}
    if not done:
        raise ValueError(f"No site in {out} has been fitted.")
    settings = json.loads(current(next(iter(done.values())), SETTINGS).read_text(encoding="utf-8"))
    if (column := arguments.each or settings.get("each")) is None:
        raise ValueError("This folder does not say which column held the sites. Give it in --each.")
    read = settings["read"] | reading_options(arguments)

    def parts(path: str, wanted: list[str]) -> dict[str, Part]:
        wanted = [*(read.get("time") or []), *wanted, *read["covariates"]]
        return split_file(path, column, wanted, read.get("encoding"), read.get("sheet"))

    data, futures = parts(arguments.data, read["y"]), [parts(x, []) for x in arguments.future or ()]
    jobs = {}
    for label in dict.fromkeys([*done, *data]):
        if label not in done:
            note = "This site has not been fitted. Fit it with `pymc-hsmm fit --each`."
            arguments.answer["sites"][label] = {"status": "failed", "error": note}
            continue
        if lacking := [
            x for x, own in zip(arguments.future or (), futures, strict=True) if label not in own
        ]:
            arguments.answer["sites"][label] = {
                "status": "failed",
                "error": f"{lacking[0]} has no rows of this site.",
            }
            continue
        folder = done[label]
        job = _job(arguments, folder, data.get(label), [x[label] for x in futures])._replace(
            cores=1
        )
        files = None
        if arguments.scheduler is not None:
            files = {
                x: current(folder, x).read_bytes() for x in _SENT if current(folder, x).is_file()
            }
            files |= {"report.html": b""} if current(folder, "report.html").is_file() else {}
        jobs[label] = SiteRefresh(job, files)
    return jobs


def _take_in(job: SiteRefresh, before: bytes, result: Refreshed | BaseException) -> Answer:
    try:
        if isinstance(result, BaseException):
            raise result
        with replacing(folder := job.refresh.folder) as scratch:
            if current(folder, SETTINGS).read_bytes() != before:
                raise ValueError("Another run has changed this site's folder meanwhile.")
            for name, content in result.files.items():
                (scratch / Path(name).name).write_bytes(content)
    except Exception as error:
        known = isinstance(error, ValueError | OSError)
        return {"status": "failed", "error": in_flags(error) if known else repr(error)}
    return result.answer


def _update_each(arguments: Namespace, out: Path) -> list[Answer]:
    answers = arguments.answer["sites"] = {}
    with workshop(out):
        rows = each.read_table(out)
        jobs = _site_jobs(arguments, out, rows)
        before = {x: current(job.refresh.folder, SETTINGS).read_bytes() for x, job in jobs.items()}
        try:
            with contextlib.closing(each.results_of(jobs, arguments)) as results:
                for label, result in results:
                    answers[label] = _take_in(jobs[label], before[label], result)
        finally:
            each.write_table(out, rows)
    for label in sorted(answers, key=[*rows, *answers].index):
        if (own := answers[label])["status"] == "failed":
            print(f"{label}: failed. {own['error']}", file=sys.stderr)
        else:
            print(f"{label}:", _DONE[own["status"]].format(**own), *in_words(own), *own["notes"])
    return list(answers.values())


def run(arguments: Namespace) -> int:
    """Update the folder. The exit status is 1 if a site has failed, and 4 if a reading is stale."""
    folder, max_age = Path(arguments.results).expanduser().absolute(), max_age_of(arguments)
    if (folder / each.TABLE).is_file() and not current(folder, SETTINGS).is_file():
        answers = _update_each(arguments, folder)
        arguments.answer["status"] = "failed" if any("error" in x for x in answers) else "done"
    elif arguments.scheduler is not None or arguments.each is not None:
        raise ValueError("--scheduler and --each are for a folder that `fit --each` has written.")
    else:
        with replacing(folder) as scratch:
            found = _job(arguments, folder, arguments.data, arguments.future or []).into(scratch)
        arguments.answer |= found
        print(_DONE[found["status"]].format(**found), *in_words(found), sep="\n")
        answers = [arguments.answer]
    for own in (x for x in answers if "error" not in x):
        own["stale"] = is_stale(own["last_reading"], max_age)
    if any("error" in x for x in answers):
        return 1
    return STALE if any(x["stale"] for x in answers) else 0
