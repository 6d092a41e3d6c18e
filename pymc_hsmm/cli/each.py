"""`pymc-hsmm fit --each`: every site of a file, into one folder each and one table."""

import contextlib
import json
import multiprocessing
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_hsmm.cli.site import Outcome, Site, digest, findings, folder_names, store
from pymc_hsmm.readers.reader import split_file
from pymc_hsmm.report.csv_tables import write_csv

TABLE = "sites.csv"
_WORDS = {0: "done", 130: "interrupted"}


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
        sites[label] = Site(part, settings | named, arguments.states)
    return sites


@contextlib.contextmanager
def _executor(scheduler: str | None, cores: int) -> Iterator[Executor | None]:
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise ValueError("--scheduler needs the `dask` extra: distributed.") from None
        with Client(scheduler, timeout=10, set_as_default=False) as client:
            yield client.get_executor(pure=False)
    elif cores == 1:
        yield None
    else:
        context = multiprocessing.get_context("spawn")
        # On Ctrl-C the workers end at once, and the finished sites are on disk already.
        quitting = signal.SIGINT, signal.SIG_DFL
        pool = ProcessPoolExecutor(cores, context, signal.signal, quitting)
        try:
            yield pool
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _outcomes(sites: dict[str, Site], executor: Executor | None) -> Iterator[tuple[str, Outcome]]:
    if executor is None:
        pending: Any = ((label, site.fit) for label, site in sites.items())
    else:
        futures = {executor.submit(Site.fit, site): label for label, site in sites.items()}
        pending = ((futures[future], future.result) for future in as_completed(futures))
    for label, result in pending:
        try:
            outcome = result()
        except Exception as error:
            outcome = Outcome(1, {}, [f"{type(error).__name__}: {error}"])
        yield label, outcome


def _write_table(out: Path, rows: dict[str, dict[str, Any]]) -> None:
    for row in rows.values():
        if row["status"] == "done":
            try:
                row |= findings(out / row["folder"])
            except (OSError, ValueError, LookupError) as error:
                row["notes"] = f"Its tables cannot be read: {error!r}"
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="site"), dtype=object)
    write_csv(table, out / TABLE)


def fit_each(arguments: Namespace, settings: dict[str, Any]) -> int:
    """Fit the sites that are not done yet. The exit status is 1 if any has failed."""
    out = Path(arguments.out).expanduser()
    if out.exists() and not (out / TABLE).is_file() and (out.is_file() or any(out.iterdir())):
        raise ValueError(f"{out} exists and is not earlier output of --each. Choose another --out.")
    sites = _sites(arguments, settings)
    rows = {
        label: {"folder": name, "status": "waiting", "notes": ""}
        for label, name in folder_names(list(sites)).items()
    }
    for label, row in rows.items():
        earlier = "unfinished" if arguments.overwrite else sites[label].earlier(out / row["folder"])
        if earlier == "done":
            row["status"] = "done"
        elif earlier == "other":
            row["status"] = "failed"
            row["notes"] = "Its folder holds results of other rows or flags. Add --overwrite."
            print(f"{label}: failed. {row['notes']}", file=sys.stderr)
    waiting = {label: site for label, site in sites.items() if rows[label]["status"] == "waiting"}
    n_done = sum(row["status"] == "done" for row in rows.values())
    print(f"{len(sites)} sites: {n_done} done already, {len(waiting)} to fit.")
    out.mkdir(parents=True, exist_ok=True)
    _write_table(out, rows)
    cores = max(min(arguments.cores or os.cpu_count() or 1, len(waiting)), 1)
    try:
        with _executor(arguments.scheduler if waiting else None, cores) as executor:
            for label, outcome in _outcomes(waiting, executor):
                row = rows[label]
                row |= {
                    "status": _WORDS.get(outcome.status, "failed"),
                    "notes": " ".join(outcome.notes),
                }
                try:
                    if outcome.files:
                        store(outcome, out / row["folder"])
                except (OSError, ValueError) as error:
                    row |= {"status": "failed", "notes": str(error)}
                stream = sys.stdout if row["status"] == "done" else sys.stderr
                print(f"{label}: {row['status']}. {row['notes']}".strip(), file=stream, flush=True)
                if outcome.status == 130:
                    raise KeyboardInterrupt
    finally:
        _write_table(out, rows)
    n_failed = sum(row["status"] != "done" for row in rows.values())
    print(f"{len(rows) - n_failed} of {len(rows)} sites are done. The table is {out / TABLE}")
    return int(n_failed > 0)
