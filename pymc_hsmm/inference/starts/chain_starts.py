"""The start of each chain of a plan, with the path and without it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.starts.labelling import guiding_path
from pymc_hsmm.inference.starts.start_values import start_values


def marginal_starts(
    reading: ChainModel, initvals: Any, n_chains: int, random_seed: Any
) -> list[dict[str, Any]]:
    """Return each chain's `initvals`. A path among them starts the parameters at its best fit."""
    given = {} if initvals is None else initvals
    given = [given] * n_chains if isinstance(given, Mapping) else given
    if len(given) != n_chains:
        raise ValueError(f"`initvals` has {len(given)} entries, for {n_chains} chains.")
    starts = [{getattr(key, "name", key): x for key, x in (own or {}).items()} for own in given]
    paths = [own.pop(reading.chain.name, None) for own in starts]
    for path in paths:
        labels = np.arange(reading.n_states)
        if path is not None and not (
            np.shape(path) == (reading.n_steps,) and np.isin(path, labels).all()
        ):
            raise ValueError(
                f"The initial `{reading.chain.name}` needs one of {labels.tolist()} for each of "
                f"{reading.n_steps} steps."
            )
    hidden = {x.name for rv in reading.missing for x in (rv, reading.model.rvs_to_values[rv])}
    starts = [{name: x for name, x in own.items() if name not in hidden} for own in starts]
    seeds = np.random.default_rng(random_seed).integers(2**32, size=len(starts))
    open_ = [i for i, own in enumerate(starts) if paths[i] is not None or not own]
    paths = [None if paths[i] is None else np.array(paths[i], "int16") for i in open_]
    guide = guiding_path(reading) if any(path is None for path in paths) else None
    fitted = start_values(reading, seeds[open_].tolist(), paths, guide) if open_ else []
    for i, own in zip(open_, fitted, strict=True):
        starts[i] = own | starts[i]
    return starts
