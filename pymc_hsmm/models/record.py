"""A ready-made model as JSON, with the evidence that what is rebuilt is the same model."""

import contextlib
import gzip
import json
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.censored import CensoredRV

from pymc_hsmm.columns.dtypes import plain_values
from pymc_hsmm.columns.names import find_column, state_number
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.models import priors
from pymc_hsmm.models.assembly import model_of
from pymc_hsmm.models.build import build_model
from pymc_hsmm.models.description import Description
from pymc_hsmm.models.frame_json import (
    Json,
    frame_from_json,
    frame_to_json,
    json_from_gzip,
    value_from_json,
    value_to_json,
)
from pymc_hsmm.spec.frames import cut, first_of_each
from pymc_hsmm.spec.options import FORMAT_1_PRIORS
from pymc_hsmm.spec.settings import keys_of
from pymc_hsmm.symbolic.expressions import made_by

FORMAT = 3  # of a results folder, and of the record that a fit carries
_STAY = 7  # steps, along the path at which a witness is taken


@contextlib.contextmanager
def stored_content(source: object) -> Iterator[None]:
    """Turn whatever goes wrong with what was read from a file into a ValueError that names it."""
    try:
        yield
    except UnsupportedModelError:
        raise
    except Exception as error:  # every library beneath us has its own ways to fail on bad input
        cause = str(error) if type(error) is ValueError else repr(error)
        raise ValueError(f"{source} is damaged, or cannot be used: {cause[:500]}") from error


def require_known_format(version: Any, source: object) -> None:
    """Refuse what a later release has written."""
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"{source} has format {version}, and this version reads up to {FORMAT}. Upgrade "
            "pymc-hsmm."
        )


def _named_as_before(label: Any, states: list[Hashable]) -> Any:
    """Until format 3, a number that was not exactly a state's name was its place."""
    return label if label in states or label not in range(len(states)) else states[int(label)]


def _migrated(
    frame: pd.DataFrame, arguments: dict[str, Any], version: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return what gives today the model that this frame and these arguments gave in a format."""
    arguments = dict(arguments)
    if version == 1 and arguments.get("priors", "weak") == "weak":
        arguments["priors"] = FORMAT_1_PRIORS
    if version > 2 or not (states := arguments.get("state_names")):
        return frame, arguments
    for role in ("duration", "hazard"):
        if isinstance(given := arguments.get(role), dict):
            arguments[role] = {_named_as_before(key, states): x for key, x in given.items()}
    if (column := arguments.get("known_states")) is not None:
        column = find_column(column, frame.columns)
        labels = plain_values(frame[column]).astype(object)
        meant = {x: _named_as_before(x, states) for x in labels.dropna().unique()}
        if any(state_number(x, states) != states.index(name) for x, name in meant.items()):
            warn(
                f"This fit read the numbers in {column!r} as counted from 0, and not as the names "
                f"{states}. It opens as it was fitted; refit it if they were meant as names."
            )
            frame = frame.copy()
            frame[column] = labels.map(meant).array
    return frame, arguments


def witness_of(reading: ChainModel, at: Json | None = None) -> Json:
    """Return the logp of each factor of a model, at the parameter values `at` or at new ones."""
    if at is None:
        probe = next(reading.space.probes(np.random.default_rng(0)))
        at = {rv.name: probe[rv.name].tolist() for rv in reading.parameters}
    path = np.arange(reading.n_steps) // _STAY % reading.n_states
    if reading.parts.has_known:
        [known] = reading.peek([reading.parts.known])
        path = np.where(known < 0, path, known)
    logps = reading.factors.function(reading.scored)(at | {reading.chain.name: path})
    transforms = reading.model.rvs_to_transforms
    return {
        "at": at,
        "logp": {x.name: value_to_json(p) for x, p in zip(reading.scored, logps, strict=True)},
        "transforms": {rv.name: getattr(transforms[rv], "name", None) for rv in reading.parameters},
    }


def difference(witness: Json, reading: ChainModel, version: int = FORMAT) -> str | None:
    """Name a variable in which a model differs from the one that was witnessed, if any."""
    shapes = {rv.name: reading.space.typical[rv.name].shape for rv in reading.parameters}
    stored = {name: np.shape(value) for name, value in witness["at"].items()}
    if other := sorted(shapes.items() ^ stored.items()):
        return other[0][0]
    own = witness_of(reading, witness["at"])
    names = sorted(own["logp"].keys() ^ witness["logp"].keys())
    names += [name for name, x in own["transforms"].items() if x != witness["transforms"][name]]
    # Format 2 lost the digits of a censored reading's tail, and often all of them.
    rounded = {o.seen.name for o in reading.observations if made_by(o.declared, CensoredRV)}
    for name in sorted(
        own["logp"].keys() & witness["logp"].keys() - (rounded if version < 3 else set())
    ):
        found, expected = (value_from_json(w["logp"][name]) for w in (own, witness))
        if not np.isclose(found, expected, rtol=1e-9, atol=1e-7):
            names.append(name)
    return names[0].removesuffix("_observed") if names else None


def arguments_to_json(description: Description) -> Json:
    """Return the arguments of `build_model`, but for the frame."""
    arguments = description.settings.arguments()
    if isinstance(given := arguments["priors"], dict):
        arguments["priors"] = {name: priors.to_json(x) for name, x in given.items()}
    return {name: value_to_json(x) for name, x in arguments.items()}


def arguments_from_json(stored: Json) -> dict[str, Any]:
    """Undo `arguments_to_json`."""
    arguments = {name: value_from_json(x) for name, x in stored.items()}
    if isinstance(given := arguments.get("priors"), dict):
        arguments["priors"] = {name: priors.from_json(x) for name, x in given.items()}
    return arguments


def basis_to_json(description: Description) -> Json:
    """Return the entry that an updated fit needs, and no other has."""
    whole = description.basis == description.lengths
    return {} if whole else {"basis": list(map(int, description.basis))}


def built_on(
    frame: pd.DataFrame, arguments: dict[str, Any], basis: Sequence[int] | None
) -> pm.Model:
    """Build a model whose scalings and priors are those of the first rows of each sequence."""
    if basis is None:
        return build_model(frame, **arguments)
    keys = keys_of(arguments.get("sequence"), arguments.get("group"))
    first = first_of_each(cut(frame, keys), basis)
    description = build_model(frame[first], **arguments)["states"].owner.op.description
    return model_of(description.continued(description.admit(frame), basis))


def rebuild(
    frame: pd.DataFrame,
    arguments: dict[str, Any],
    witness: Json | None,
    version: int = FORMAT,
    basis: Sequence[int] | None = None,
) -> pm.Model:
    """Build a model again, and raise unless it is the one that was witnessed in that format."""
    frame, arguments = _migrated(frame, arguments, version)
    model = built_on(frame, arguments, basis)
    if witness is not None and (name := difference(witness, ChainModel(model), version)):
        raise UnsupportedModelError(
            f"The fitted model differs in `{name}` from what `build_model` makes of its data and "
            "settings, so it cannot be rebuilt from those. Keep the draws with `to_netcdf`, "
            "declare the model again, and pass it as `model=`."
        )
    return model


def pack(description: Description, reading: ChainModel) -> bytes:
    """Return all that `unpack` needs."""
    record = {
        "format": FORMAT,
        "model": arguments_to_json(description),
        "data": frame_to_json(description.frame),
        "witness": witness_of(reading),
        **basis_to_json(description),
    }
    return gzip.compress(json.dumps(record).encode(), 1, mtime=0)


def unpack(packed: bytes, verified: bool = True) -> pm.Model:
    """Rebuild a packed model; unless `verified`, as it was before any edit."""
    source = "The record of the model in this fit"
    with stored_content(source):
        record = json_from_gzip(packed)
        version = record.get("format", 2)
    require_known_format(version, source)
    with stored_content(source):
        stored = frame_from_json(record["data"]), arguments_from_json(record["model"])
        witness = record["witness"] if verified else None
        return rebuild(*stored, witness, version, record.get("basis"))
