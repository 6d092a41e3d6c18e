"""The results folder: what a model is rebuilt from. docs/files.md defines the format."""

import gzip
import importlib.metadata
import json
import os
import platform
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pymc as pm

from pymc_hsmm import __version__
from pymc_hsmm._compat import Draws
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.analysis.link import attach
from pymc_hsmm.data.folders import DATA, DERIVED, POSTERIOR, SETTINGS, new_folder
from pymc_hsmm.data.options import FORMAT_1_PRIORS
from pymc_hsmm.data.storage import frame_from_format_1, frame_from_json, frame_to_json
from pymc_hsmm.errors import FitWarning, UnsupportedModelError, warn
from pymc_hsmm.models import record
from pymc_hsmm.workflow.netcdf import read_groups, with_own_labels, write_draws

FORMAT = 2
_FRAME_READERS = {1: frame_from_format_1, 2: frame_from_json}


class Results(NamedTuple):
    """A stored fit: its draws, its rebuilt model, the frame that was fitted, and its settings."""

    idata: Draws
    model: pm.Model
    data: pd.DataFrame
    settings: dict[str, Any]


def write_results(folder: Path, fit: Fit, data: pd.DataFrame, settings: dict[str, Any]) -> None:
    """Write the three files that `load_results` reads. `data` is the frame that was fitted."""
    write_draws(folder / POSTERIOR, fit.idata)
    (folder / DATA).write_bytes(gzip.compress(json.dumps(frame_to_json(data)).encode(), 6, mtime=0))
    packages = ["pymc", "pytensor", "arviz", "numba", "numpy", "pandas", "formulaic"]
    versions = {"python": platform.python_version(), "pymc_hsmm": __version__}
    versions |= {name: importlib.metadata.version(name) for name in packages}
    assert fit.description is not None
    stored = {"format": FORMAT, **settings, "versions": versions}
    stored["model"] = record.arguments_to_json(fit.description)
    stored["witness"] = record.witness_of(fit.reading)
    (folder / SETTINGS).write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")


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
        A new or empty folder. It appears once it is complete.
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
        rebuilt = record.rebuild(frame, record.arguments_from_json(arguments), witness)
    if added := [x.name for x in fit.model.deterministics if x.name not in rebuilt.named_vars]:
        message = f"The draws of {added} are stored, but the rebuilt model will not know them."
        warn(message)
    with new_folder(Path(folder), overwrite, SETTINGS, DERIVED) as scratch:
        write_results(scratch, fit, frame, {})


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open a folder written by `save_results` or `pymc-hsmm fit`, and rebuild its model.

    Nothing in the folder is run: there is no pickle, and a formula can call only the listed
    transforms.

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
    for name in (SETTINGS, POSTERIOR, DATA):
        if not (folder / name).is_file():
            raise ValueError(f"{folder} is not a results folder: it has no {name}.")
    name = SETTINGS
    try:
        settings = json.loads((folder / name).read_text(encoding="utf-8-sig"))
        version = settings["format"]
        if version in _FRAME_READERS:
            settings["model"] = record.arguments_from_json(settings["model"])
            witness = settings.pop("witness") if version > 1 else None
            name = DATA
            data = _FRAME_READERS[version](
                json.loads(gzip.decompress((folder / name).read_bytes()))
            )
            name = POSTERIOR
            groups = read_groups(folder / name)
    except (
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        zlib.error,
    ) as error:
        raise ValueError(f"{folder / name} is damaged: {error!r}") from None
    if version not in _FRAME_READERS:
        raise ValueError(
            f"{folder} has format {version}, and this version reads up to {FORMAT}. Upgrade "
            "pymc-hsmm."
        )
    try:
        arguments = settings["model"]
        if version == 1 and arguments.get("priors", "weak") == "weak":
            arguments = arguments | {"priors": FORMAT_1_PRIORS}
        model = record.rebuild(data, arguments, witness)
    except UnsupportedModelError as error:
        raise ValueError(f"{folder} was changed after it was written. {error}") from None
    except (TypeError, KeyError) as error:
        raise ValueError(
            f"{folder / SETTINGS} has settings that are not understood: {error}"
        ) from None
    idata = with_own_labels(groups, model)
    attach(idata, model)
    return Results(idata, model, data, settings)
