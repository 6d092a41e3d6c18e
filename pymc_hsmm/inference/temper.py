"""`temper=True`: which bridge a model takes, and the steps of its hot rungs."""

import copy
from collections.abc import Sequence
from typing import Any

from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pytensor.graph.traversal import ancestors

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.rules import duration_steps
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.duration import DurationStep
from pymc_hsmm.inference.steps.leapfrog import LeapfrogStep
from pymc_hsmm.inference.steps.ridge import RidgeStep
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.inference.steps.tempering import Sweep, TemperedStep
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED
from pymc_hsmm.symbolic.expressions import value_ancestors


def _require_temperable(readings: list[ChainModel], steps: list[BlockedStep]) -> None:
    reading = readings[0]
    assigned = {x for step in steps for x in step.vars}
    reason = None
    if len(readings) > 1 or reading.observed_path is not None:
        reason = "it needs exactly one hidden chain"
    for rv in reading.parameters:
        if rv in reading.dependents:
            reason = f"the latent `{rv.name}` depends on the path"
        elif rv.dtype != "float64" or reading.model.rvs_to_values[rv] not in assigned:
            reason = f"`{rv.name}` is discrete or has no gradient"
    if reason:
        raise UnsupportedModelError(f"This model cannot be tempered: {reason}.")


def tempered(
    readings: list[ChainModel], steps: Sequence[BlockedStep], tune: int, **options: Any
) -> TemperedStep:
    """Wrap the steps of a sweep. They keep the lowest rung, and our own serve the others."""
    flat = flatten_steps(CompoundStep(list(steps)))
    _require_temperable(readings, flat)
    reading, at = readings[0], [isinstance(step, StateStep) for step in flat].index(True)
    options |= {"model": reading.model, "_reading": reading}
    cold = Sweep(flat[:at], flat[at + 1 :])
    hot = Sweep(
        *(
            [copy.copy(x) for x in own if isinstance(x, ChainStep) and not isinstance(x, RidgeStep)]
            for own in cold
        )
    )

    def left() -> list[Any]:
        return [rv for rv in reading.parameters if all(rv not in x.rvs for x in hot.steps)]

    hot.before.extend(duration_steps(reading, left(), options))
    parts, upstream = reading.parts, set(ancestors([reading.chain]))
    behind = value_ancestors(parts.params)
    widen = (
        bool(reading.peek([parts.law.is_poisson(parts.params)])[0])
        and not parts.censoring & LEFT_CENSORED
        and all(
            any(isinstance(x, DurationStep) and rv in x.rvs for x in hot.before)
            for rv in reading.parameters
            if reading.placeholders[rv] in behind
        )
    )
    for own, wanted in zip(hot, (True, False), strict=True):
        if rvs := [rv for rv in left() if (rv in upstream) == wanted]:
            own.append(LeapfrogStep(rvs, **options))
    flat[at].compile_tables()
    return TemperedStep(reading.model.free_RVs, flat[at], cold, hot, widen, tune, **options)
