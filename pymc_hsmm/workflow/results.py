"""The results folder: what a model is rebuilt from. See docs/reference/results.md."""

import gzip
import hashlib
import importlib.metadata
import json
import os
import platform
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pymc as pm

from pymc_hsmm import __version__
from pymc_hsmm._compat import Draws
from pymc_hsmm.errors import FitWarning, UnsupportedModelError, warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.models import record
from pymc_hsmm.models.frame_json import (
    frame_from_format_1,
    frame_from_json,
    frame_to_json,
    json_from_bytes,
    json_from_gzip,
)
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.link import attach
from pymc_hsmm.spec.options import READING
from pymc_hsmm.storage.folders import (
    DATA,
    DERIVED,
    POSTERIOR,
    SETTINGS,
    current,
    new_folder,
    write_whole,
)
from pymc_hsmm.storage.netcdf import read_groups, with_own_labels, write_draws
from pymc_hsmm.storage.stored_draws import require_own_draws

_SEALED = (POSTERIOR, DATA)  # the files whose digests the settings hold
OWN_ENTRIES = (
    "format",
    "versions",
    "basis",
    "sha256",
)  # of the settings: `write_results` makes them
_READINGS = 3  # of a folder that is being replaced meanwhile


class Results(NamedTuple):
    """A stored fit: its draws, its rebuilt model, the frame that was fitted, and its settings."""

    idata: Draws
    model: pm.Model
    data: pd.DataFrame
    settings: dict[str, Any]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def versions() -> dict[str, str]:
    """Return those of Python and of the packages that shape a fit."""
    packages = ["pymc", "pytensor", "arviz", "numba", "numpy", "pandas", "formulaic"]
    found = {"python": platform.python_version(), "pymc_hsmm": __version__}
    return found | {name: importlib.metadata.version(name) for name in packages}


def write_results(folder: Path, fit: Fit, data: pd.DataFrame, settings: dict[str, Any]) -> None:
    """Write the three files that `load_results` reads. `data` is the frame that was fitted."""
    write_draws(folder / POSTERIOR, fit.idata)
    (folder / DATA).write_bytes(gzip.compress(json.dumps(frame_to_json(data)).encode(), 6, mtime=0))
    assert fit.description is not None
    stored = {"format": record.FORMAT, **settings, "versions": versions()}
    stored["model"] = record.arguments_to_json(fit.description)
    stored |= record.basis_to_json(fit.description)
    if "read" not in stored and fit.description.read:
        stored.setdefault("read_options", dict(fit.description.read))
    stored["witness"] = record.witness_of(fit.reading)
    stored["sha256"] = {name: _digest(folder / name) for name in _SEALED}
    write_whole(folder / SETTINGS, f"{json.dumps(stored, indent=2)}\n".encode())


def save_results(
    folder: str | os.PathLike[str],
    idata: Draws,
    model: pm.Model | None = None,
    overwrite: bool = False,
) -> None:
    """Store a fit of a `build_model` model, for `load_results` and `pymc-hsmm forecast`.

    The folder holds the draws, the frame and the settings, and no code. So a model that was
    written by hand, or edited after it was built, is refused.

    Parameters
    ----------
    folder : path
        A new or empty folder. The files appear in it once they are complete.
    idata : InferenceData or DataTree
        The result of `sample` or `pm.sample`; every group is kept.
    model : pm.Model, optional
        Needed only if the fit did not come from `sample`.
    overwrite : bool
        Replace earlier results in that folder. Other files in it stay.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> hsmm.save_results("lake_fit", idata)
    >>> hsmm.load_results("lake_fit").settings["model"]["n_states"]
    3
    """
    fit = Fit.of(idata, model)
    if fit.description is None:
        raise UnsupportedModelError(
            "Only a model from `build_model` can be stored. For your own, keep the draws with "
            "`to_netcdf`, declare the model again, and pass it as `model=`."
        )
    arguments = record.arguments_to_json(fit.description)
    frame = frame_from_json(frame_to_json(fit.description.frame))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the first build has said those things
        witness = record.witness_of(fit.reading)
        basis = record.basis_to_json(fit.description)
        rebuilt = record.rebuild(frame, record.arguments_from_json(arguments), witness, **basis)
    if added := [x.name for x in fit.model.deterministics if x.name not in rebuilt.named_vars]:
        message = f"The draws of {added} are stored, but the rebuilt model will not know them."
        warn(message)
    with new_folder(Path(folder), overwrite, SETTINGS, DERIVED) as scratch:
        write_results(scratch, fit, frame, {})


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open a folder written by `save_results` or `pymc-hsmm fit`, and rebuild its model.

    Nothing in the folder is run: there is no pickle, and a formula can call only the listed
    transforms. A file that is damaged, or belongs to another fit, gets a ValueError.

    Parameters
    ----------
    folder : path
        The results folder.

    Returns
    -------
    Results
        A named tuple of `idata`, `model`, `data` and `settings`.
    """
    folder = Path(folder).expanduser()
    for _ in range(_READINGS - 1):
        before = _stamps(folder)
        try:
            results = _load(folder)
        except (ValueError, OSError):
            if _stamps(folder) == before:
                raise
        else:
            if _stamps(folder) == before:
                return results
    return _load(folder)


def _stamps(folder: Path) -> list[tuple[Path, int] | None]:
    """Return what changes when a writer moves new files in."""
    stamps: list[tuple[Path, int] | None] = []
    for path in (current(folder, name) for name in (SETTINGS, *_SEALED)):
        try:
            stamps.append((path, path.stat().st_mtime_ns))
        except OSError:
            stamps.append(None)
    return stamps


def _load(folder: Path) -> Results:
    path = {name: current(folder, name) for name in (SETTINGS, POSTERIOR, DATA)}
    for name in path:
        if not (path[name]).is_file():
            raise ValueError(f"{folder} is not a results folder: it has no {name}.")
    with record.stored_content(path[SETTINGS]):
        settings = json_from_bytes((path[SETTINGS]).read_bytes())
        version = settings["format"]
    record.require_known_format(version, folder)
    with record.stored_content(path[SETTINGS]):
        settings["model"] = record.arguments_from_json(settings["model"])
        witness = dict(settings.pop("witness")) if version > 1 else None
        digests = {name: settings["sha256"][name] for name in _SEALED} if version > 2 else {}
    for name, digest in digests.items():
        if _digest(path[name]) != digest:
            raise ValueError(
                f"{path[name]} is damaged, was changed, or belongs to another fit: it is not "
                f"the file that {SETTINGS} was written with."
            )
    with record.stored_content(path[DATA]):
        stored = json_from_gzip((path[DATA]).read_bytes())
        data = frame_from_format_1(stored) if version == 1 else frame_from_json(stored)
    if "read_options" in settings:
        data.attrs["read"] = settings["read_options"]
    elif isinstance(read := settings.get("read"), dict):  # the command line's, with its period
        later = (name for name in READING if name not in ("start", "end"))
        data.attrs["read"] = {name: read[name] for name in later if read.get(name) is not None}
    try:
        with record.stored_content(path[SETTINGS]):
            model = record.rebuild(data, settings["model"], witness, version, settings.get("basis"))
    except UnsupportedModelError as error:
        raise ValueError(f"{folder} was changed after it was written. {error}") from None
    with record.stored_content(path[POSTERIOR]):
        idata = with_own_labels(read_groups(path[POSTERIOR]), model)
        reading = ChainModel(model)
        attach(idata, model, reading)
        if not digests:
            require_own_draws(Fit(idata, model, reading))
    return Results(idata, model, data, settings)
