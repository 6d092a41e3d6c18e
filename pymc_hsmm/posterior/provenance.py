"""How a posterior was made, as JSON among its attributes, which files keep."""

import json
from typing import Any

from pymc_hsmm._compat import Draws, group

SAMPLER = "hsmm_sampler"  # the `options` of `sample`, and the `steps` of its plan
UPDATE = "hsmm_update"  # what `update` did last, and what it needs the next time


def recorded(idata: Draws, key: str) -> dict[str, Any]:
    """Return one of those records; it is empty if the fit has none."""
    return json.loads(group(idata).attrs.get(key, "{}"))


def record(idata: Draws, key: str, content: dict[str, Any]) -> None:
    """Put a record into a fit."""
    idata["posterior"].attrs[key] = json.dumps(content, default=lambda number: number.item())
