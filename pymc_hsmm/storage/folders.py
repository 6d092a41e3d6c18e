"""Writing files and folders whole or not at all, whenever the process is killed.

New files are gathered inside the folder that they are meant for, which may be a mount point.
One rename then marks them as ready, and they move into place. Until the last has moved, readers
take a file from the ready ones if it is there, and the next writer finishes the move.
"""

import contextlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from pymc_hsmm.errors import FolderInUseError
from pymc_hsmm.interrupts import uninterrupted

SETTINGS = "settings.json"
POSTERIOR = "posterior.nc"
DATA = "data.json.gz"
WARNING = "warning.json"
# What the command line makes from those three, and new results therefore outdate.
DERIVED = ["summary.csv", "stays.csv", "states.csv", "checks.csv", "comparison.csv", "report.html"]
DERIVED += ["time_in_states.csv", "forecast/forecast.csv", "forecast/forecast.png", WARNING]
DERIVED += [f"decoded/{name}.csv" for name in ("states", "stays", "time_in_states")]

UNFINISHED = "unfinished-fit"  # the command line's runs that can be resumed
_GATHERING = ".pymc-hsmm-new-"
_READY = ".pymc-hsmm-ready"
_LOCK_PATIENCE = 5  # seconds, in which the workers of a killed run end and let go of its lock


def write_whole(path: Path, content: bytes) -> None:
    """Write a file under another name, and give it its own once it is on the disk."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def lock_of(folder: Path) -> BaseFileLock:
    """Take a folder's lock, which the system releases if the process dies."""
    deadline = time.monotonic() + _LOCK_PATIENCE
    while True:
        # The run before may remove the folder as it ends, and then the lock is taken anew.
        with contextlib.suppress(Timeout, FileNotFoundError):
            folder.mkdir(parents=True, exist_ok=True)
            (lock := FileLock(folder / "lock")).acquire(0.1)
            if (folder / "lock").exists():
                return lock
            lock.release()
        if time.monotonic() > deadline:
            raise FolderInUseError(f"{folder} is in use by a run that is still going.")


def current(folder: Path, name: str) -> Path:
    """Return the path of a file of a folder, even if its writer was killed as it moved files in."""
    ready = folder / _READY / name
    return ready if ready.is_file() else folder / name


def has_content(folder: Path) -> bool:
    """Tell whether a path holds anything but our own unfinished work and a file system's own."""
    if not folder.is_dir():
        return folder.exists()
    names = {x.name for x in folder.iterdir() if not x.name.startswith(_GATHERING)}
    return bool(names - {UNFINISHED, "lost+found"})


def require_free(target: Path, overwrite: bool, marker: str) -> None:
    """Raise unless the folder is empty, or holds earlier output that may be replaced."""
    if has_content(target) and not current(target, marker).is_file():
        raise ValueError(f"{target} exists and is not earlier output. Choose another `folder`.")
    if has_content(target) and not overwrite:
        raise ValueError(
            f"{target} holds earlier results. Choose another `folder`, or add `overwrite=True`."
        )


def move_in(target: Path, marker: str) -> None:
    """Move the files that are ready into their places, the `marker` last."""
    if not (ready := target / _READY).is_dir():
        return
    for file in sorted(ready.iterdir(), key=lambda x: x.name == marker):
        file.replace(target / file.name)
    ready.rmdir()


@uninterrupted
def publish(gathered: Path, target: Path, marker: str, outdated: Iterable[str] = ()) -> None:
    """Move the files of a folder within `target` up into that, and delete the `outdated` ones.

    `marker` is the file by which the output is known. Other files of the user's stay.
    """
    move_in(target, marker)
    for file in gathered.iterdir():
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())
    for stale in (target / name for name in outdated if not (gathered / name).exists()):
        with contextlib.suppress(OSError):  # absent, or its folder holds other files
            stale.unlink()
            if stale.parent != target:
                stale.parent.rmdir()
    gathered.rename(target / _READY)
    move_in(target, marker)


@contextlib.contextmanager
def made_if_needed(folder: Path) -> Iterator[None]:
    """Make a folder and its parents. Those that are still empty afterwards are removed again."""
    missing = [x for x in (folder, *folder.parents) if not x.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            for made in missing:
                made.rmdir()


@contextlib.contextmanager
def new_folder(
    target: Path, overwrite: bool, marker: str, outdated: Iterable[str] = ()
) -> Iterator[Path]:
    """Yield a scratch folder, and `publish` its files in `target` once the block has finished."""
    target = target.expanduser().resolve()
    require_free(target, overwrite, marker)
    with made_if_needed(target):
        scratch = Path(tempfile.mkdtemp(prefix=_GATHERING, dir=target))
        try:
            yield scratch
            require_free(target, overwrite, marker)
            publish(scratch, target, marker, outdated)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
