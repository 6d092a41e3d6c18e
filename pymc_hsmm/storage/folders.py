"""Writing a folder all at once."""

import contextlib
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

SETTINGS = "settings.json"
POSTERIOR = "posterior.nc"
DATA = "data.json.gz"
# What the command line makes from those three, and new results therefore outdate.
DERIVED = ["summary.csv", "stays.csv", "states.csv", "checks.csv", "comparison.csv", "report.html"]
DERIVED += ["forecast/forecast.csv", "forecast/forecast.png"]


@contextlib.contextmanager
def new_folder(
    target: Path, overwrite: bool, marker: str, replaced: Iterable[str] = ()
) -> Iterator[Path]:
    """Yield a scratch folder, and give it the name `target` once the block has finished.

    `marker` is the file by which earlier output is known. Other files of the user's stay,
    except the relative paths in `replaced`.
    """
    target = target.expanduser().resolve()

    def occupied() -> bool:
        return target.exists() and (not target.is_dir() or any(target.iterdir()))

    if occupied() and not (target / marker).is_file():
        raise ValueError(f"{target} exists and is not earlier output. Choose another `folder`.")
    if occupied() and not overwrite:
        raise ValueError(
            f"{target} holds earlier results. Choose another `folder`, or add `overwrite=True`."
        )
    if target == Path.cwd():
        raise ValueError("`folder` cannot be the current folder. Name a new one inside it.")
    scratch = target.with_name(f"{target.name}.partial-{uuid.uuid4().hex[:8]}")
    scratch.mkdir(parents=True)
    try:
        yield scratch
    except BaseException:
        if not (scratch / marker).exists():  # finished draws are never thrown away
            shutil.rmtree(scratch)
        raise
    if occupied() and not overwrite:
        raise ValueError(f"{target} appeared during the run, so the new results are in {scratch}.")
    old = scratch.with_name(f"{scratch.name}-old")
    if target.exists():
        target.rename(old)
    scratch.rename(target)
    if old.exists():
        for stale in (old / name for name in replaced):
            with contextlib.suppress(OSError):  # absent, or its folder holds other files
                stale.unlink()
                if stale.parent != old:
                    stale.parent.rmdir()
        for entry in old.iterdir():
            if not (target / entry.name).exists():
                entry.rename(target / entry.name)
        shutil.rmtree(old)
