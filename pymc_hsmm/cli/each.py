"""`pymc-hsmm fit --each`: every site of a file, into one folder each and one table."""

import contextlib
import filecmp
import json
import os
import shutil
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Generator, Mapping
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from pymc_hsmm.cli.attempts import Attempt, digest, identity_of, workshop
from pymc_hsmm.cli.one_fit import INTERRUPTED
from pymc_hsmm.cli.site import Outcome, Site, findings, folder_names, store
from pymc_hsmm.readers.splitting import split_file
from pymc_hsmm.report.csv_tables import as_written, write_csv
from pymc_hsmm.storage.folders import UNFINISHED, has_content
from pymc_hsmm.workers import WorkerDiedError, Workers

TABLE = "sites.csv"
_REFITTED = "refitted"  # marks the sites that an unfinished run with --overwrite has done already
_WORDS = {0: "done", INTERRUPTED: "interrupted"}

Results = Generator[tuple[str, Any], None, None]  # each job's result or exception, as they finish


class Job(Protocol):
    """The work on one site, which can be sent to another process."""

    def run(self) -> Any: ...


def _sites(arguments: Namespace, settings: dict[str, Any]) -> dict[str, Site]:
    read = settings["read"]
    wanted = [*(read.get("time") or []), *read["y"], *read["covariates"]]
    parts = split_file(arguments.file, arguments.each, wanted, arguments.encoding, arguments.sheet)
    flags = settings | {"file": None, "seed": arguments.seed, "states": arguments.states}
    sites = {}
    for label, part in parts.items():
        rows = part.table.to_csv(index=False)
        own = {"label": label, "fingerprint": digest(json.dumps(flags, sort_keys=True) + rows)}
        seed = int(digest(f"{settings['seed']} {label}")[:7], 16)  # wherever and whenever it runs
        named = {"file": f"{settings['file']}, {label}", "seed": seed, "site": own}
        named["each"] = arguments.each
        identity = identity_of(settings, arguments.states, rows)
        sites[label] = Site(part, settings | named, arguments.states, identity)
    return sites


def _run(_: None, job: Job) -> Any:
    return job.run()


def _in_workers(sites: Mapping[str, Job], cores: int) -> Results:
    """A site whose worker dies gets one more, which goes on from its checkpoint."""
    queue, retried = deque(sites), set()
    with contextlib.closing(Workers(cores)) as workers:
        while queue or workers.running:
            while queue and workers.any_idle:
                workers.submit(label := queue.popleft(), _run, sites[label])
            label, result = workers.next_finished()
            if isinstance(result, WorkerDiedError) and label not in retried:
                print(f"{label}: its worker died, so another takes it on.", file=sys.stderr)
                retried.add(label)
                queue.appendleft(label)
            else:
                yield label, result


def _on_dask(sites: Mapping[str, Job], scheduler: str) -> Results:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs the `dask` extra: distributed.") from None
    with Client(scheduler, timeout=10, set_as_default=False) as client:
        executor = client.get_executor(pure=False)
        futures = {executor.submit(_run, None, site): label for label, site in sites.items()}
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()


def _here(sites: Mapping[str, Job]) -> Results:
    for label, site in sites.items():
        try:
            result = site.run()
        except Exception as error:
            result = error
        yield label, result


def results_of(sites: Mapping[str, Job], arguments: Namespace) -> Results:
    """Run the jobs: on Dask, in local workers, or here."""
    if sites and arguments.scheduler is not None:
        return _on_dask(sites, arguments.scheduler)
    cores = min(arguments.cores or os.cpu_count() or 1, len(sites))
    return _in_workers(sites, cores) if cores > 1 else _here(sites)


def read_table(out: Path) -> dict[str, dict[str, Any]]:
    """Return each site's folder, status and notes, as `write_table` takes them."""
    table = pd.read_csv(out / TABLE, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    if not {"site", "folder", "status", "notes"} <= {*table}:
        raise ValueError(f"{out / TABLE} is damaged. Run the same `fit --each` to write it again.")
    table = table.map(as_written)
    table["folder"] = table["folder"].map(lambda name: Path(name).name)
    return table.set_index("site")[["folder", "status", "notes"]].to_dict("index")


def write_table(out: Path, rows: dict[str, dict[str, Any]]) -> None:
    """Write a row for each site, with the findings of those that are done."""
    for row in rows.values():
        if row["status"] == "done":
            try:
                row |= findings(out / row["folder"])
            except (OSError, ValueError, LookupError) as error:
                row["notes"] = f"Its tables cannot be read: {error!r}"
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="site"), dtype=object)
    write_csv(table, scratch := out / UNFINISHED / TABLE)
    if not ((out / TABLE).is_file() and filecmp.cmp(scratch, out / TABLE, shallow=False)):
        scratch.replace(out / TABLE)
    scratch.unlink(missing_ok=True)


def _fail(row: dict[str, Any], label: str, note: str) -> None:
    row |= {"status": "failed", "notes": note}
    print(f"{label}: failed. {note}", file=sys.stderr, flush=True)


def _waiting(
    sites: dict[str, Site], rows: dict[str, dict[str, Any]], among: Path, arguments: Namespace
) -> dict[str, Site]:
    """Mark the sites that are done or refused. Return the others, each with its attempt."""
    waiting, seeded = {}, arguments.seed is not None
    for label, site in sites.items():
        row = rows[label]
        target, own = among.parent / row["folder"], among / f"site-{row['folder']}"
        earlier = site.earlier(target)
        refitted = earlier == "done" and (among / _REFITTED / row["folder"]).exists()
        if arguments.overwrite and not refitted:
            earlier = "unfinished"
        if earlier == "done":
            row["status"] = "done"
        elif earlier == "other":
            _fail(row, label, "Its folder holds results of other rows or flags. Add --overwrite.")
        else:
            seed = site.settings["seed"]
            try:
                attempt = Attempt.find(
                    own, target, site.identity, seed, seeded, arguments.overwrite
                )
            except ValueError as error:
                _fail(row, label, str(error))
                continue
            settings = site.settings | {"seed": attempt.seed}
            waiting[label] = site._replace(attempt=attempt, settings=settings)
    return waiting


def _take_in(row: dict[str, Any], label: str, site: Site, result: Outcome | BaseException) -> None:
    if isinstance(result, BaseException):
        return _fail(row, label, f"{type(result).__name__}: {result}")
    try:
        if result.files and site.attempt:
            store(result, site.attempt)
    except (OSError, ValueError) as error:
        return _fail(row, label, str(error))
    row |= {"status": _WORDS.get(result.status, "failed"), "notes": " ".join(result.notes)}
    stream = sys.stdout if row["status"] == "done" else sys.stderr
    print(f"{label}: {row['status']}. {row['notes']}".strip(), file=stream, flush=True)
    if row["status"] == "interrupted":
        raise KeyboardInterrupt


def fit_each(arguments: Namespace, settings: dict[str, Any]) -> int:
    """Fit the sites that are not done yet. The exit status is 1 if any has failed."""
    out = Path(arguments.out).expanduser().absolute()  # a worker has its own working directory
    if has_content(out) and not (out / TABLE).is_file():
        raise ValueError(f"{out} exists and is not earlier output of --each. Choose another --out.")
    sites = _sites(arguments, settings)
    rows = {
        label: {"folder": name, "status": "waiting", "notes": ""}
        for label, name in folder_names(list(sites)).items()
    }
    with workshop(out) as among:
        waiting = _waiting(sites, rows, among, arguments)
        n_done = sum(row["status"] == "done" for row in rows.values())
        print(f"{len(sites)} sites: {n_done} done already, {len(waiting)} to fit.", flush=True)
        try:
            write_table(out, rows)
            with contextlib.closing(results_of(waiting, arguments)) as results:
                for label, result in results:
                    _take_in(row := rows[label], label, waiting[label], result)
                    if arguments.overwrite and row["status"] == "done":
                        (among / _REFITTED / row["folder"]).mkdir(parents=True, exist_ok=True)
            shutil.rmtree(among / _REFITTED, ignore_errors=True)
        except KeyboardInterrupt:
            print("Interrupted. The same command carries on with the rest.", file=sys.stderr)
            return INTERRUPTED
        finally:
            for attempt in filter(None, (site.attempt for site in waiting.values())):
                attempt.tidy()
                with contextlib.suppress(OSError):  # it holds something to go on from
                    attempt.folder.parent.rmdir()
            write_table(out, rows)
    n_failed = sum(row["status"] != "done" for row in rows.values())
    table = Path(arguments.out) / TABLE
    print(f"{len(rows) - n_failed} of {len(rows)} sites are done. The table is {table}")
    return int(n_failed > 0)
