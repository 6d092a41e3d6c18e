"""The work of `pymc-hsmm fit` that is not finished, and how the same command finds it again.

An attempt is a folder with `command.json`, a `checkpoint`, and the `results` once there are any.
Those move into the output folder when they are whole, or when they would replace nothing.
"""

import contextlib
import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.storage.checkpoint import FORMAT, RECORDS, first_difference
from pymc_hsmm.storage.folders import (
    DERIVED,
    SETTINGS,
    UNFINISHED,
    current,
    has_content,
    lock_of,
    made_if_needed,
    publish,
    write_whole,
)

_COMMAND = "command.json"
_PUBLISHED = "published-"  # and the digest of a settings file that the attempt has moved out


def digest(content: str | bytes) -> str:
    raw = content.encode(errors="replace") if isinstance(content, str) else content
    return hashlib.sha256(raw).hexdigest()


def identity_of(
    settings: Mapping[str, Any], counts: list[int], data: str | bytes
) -> dict[str, Any]:
    """List what decides a fit apart from its seed, each under the name that a refusal gives it."""
    named = {**settings["model"], **settings["sample"], **settings["read"]}
    identity: dict[str, Any] = {"--states": counts if len(counts) > 1 else counts[0]}
    identity |= {f"the setting {name!r}": value for name, value in named.items()}
    identity |= {"the data": f"#{digest(data)}", "the format of checkpoints": FORMAT}
    return identity | {f"the version of {x}": version(x) for x in ("pymc", "pymc-hsmm")}


@contextlib.contextmanager
def workshop(out: Path) -> Iterator[Path]:
    """Lock the folder of unfinished work within `out`, and remove it afterwards if it is empty."""
    with made_if_needed(out):
        lock = lock_of(folder := out / UNFINISHED)
        try:
            yield folder
        finally:
            is_empty = not any(x.is_dir() for x in folder.iterdir())
            # On POSIX the lock's file must go while it is held, or the next run's lock would go.
            if is_empty and os.name == "posix":
                shutil.rmtree(folder, ignore_errors=True)
            lock.release()
            if is_empty and os.name != "posix":
                shutil.rmtree(folder, ignore_errors=True)


class Attempt(NamedTuple):
    """`folder` lies beside any other attempts at the same `target`."""

    folder: Path
    target: Path
    seed: int

    @classmethod
    def find(
        cls,
        among: Path,
        target: Path,
        identity: dict[str, Any],
        seed: int,
        seed_was_given: bool,
        overwrite: bool,
    ) -> "Attempt":
        """Return this command's earlier attempt, with its seed; or else a new one."""
        causes = []
        for folder in sorted(among.glob("run-*")):
            try:
                stored = json.loads((folder / _COMMAND).read_text(encoding="utf-8"))
                own = {"--seed": seed if seed_was_given else int(stored["--seed"]), **identity}
            except (FileNotFoundError, ValueError, LookupError, TypeError):
                shutil.rmtree(folder)  # it was killed as it began
                continue
            if (cause := first_difference(stored, own)) is None:
                return cls(folder, target, own["--seed"])
            if cls(folder, target, seed).has_progress:
                causes.append(cause)
        if causes and not overwrite:
            raise ValueError(
                f"{among} holds the checkpoint of another fit: {causes[-1]}. To finish that one, "
                "restore its flags and its data. Or choose another --out, or add --overwrite."
            )
        folder = next(x for n in itertools.count(1) if not (x := among / f"run-{n}").exists())
        folder.mkdir(parents=True)
        write_whole(folder / _COMMAND, json.dumps({"--seed": seed, **identity}, indent=2).encode())
        return cls(folder, target, seed)

    @property
    def results(self) -> Path:
        return self.folder / "results"

    @property
    def checkpoint(self) -> Path | None:
        """None on a worker that does not share our disk."""
        return self.folder / "checkpoint" if (self.folder / _COMMAND).is_file() else None

    @property
    def has_checkpoint(self) -> bool:
        return any(self.folder.rglob(RECORDS))

    @property
    def has_progress(self) -> bool:
        return self.has_checkpoint or (self.results / SETTINGS).is_file()

    @property
    def owns_the_target(self) -> bool:
        """Whether the results in the output folder are this attempt's own."""
        settings = current(self.target, SETTINGS)
        return settings.is_file() and self._mark(settings).exists()

    def _mark(self, settings: Path) -> Path:
        return self.folder / f"{_PUBLISHED}{digest(settings.read_bytes())[:16]}"

    def empty_results(self) -> Path:
        shutil.rmtree(self.results, ignore_errors=True)
        self.results.mkdir()
        return self.results

    @uninterrupted
    def finish(self, whole: bool) -> Path | None:
        """Move the results out if that is safe. Return where they are, if there are any."""
        if not (self.results / SETTINGS).is_file():
            return None
        if not (whole or self.owns_the_target or not has_content(self.target)):
            return self.results
        self._mark(self.results / SETTINGS).touch()
        self.target.mkdir(exist_ok=True)
        publish(self.results, self.target, SETTINGS, DERIVED)
        for attempt in self.folder.parent.glob("run-*") if whole else ():
            shutil.rmtree(attempt)
        return self.target

    def tidy(self) -> None:
        """Remove the attempt if there is nothing in it to go on from."""
        if not self.has_progress:
            shutil.rmtree(self.folder, ignore_errors=True)
