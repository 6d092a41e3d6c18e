"""`temper=True`: which bridge a model takes, and the steps of its hot rungs."""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.blocks import Stage, StepBlock
from pymc_hsmm.inference.pymc_internals import CompoundStep, Step, flatten_steps
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.duration import DurationStep
from pymc_hsmm.inference.steps.leapfrog import LeapfrogStep
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.inference.steps.tempering import RungSteps, TemperedStep
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED
from pymc_hsmm.symbolic.expressions import value_ancestors


def require_temperable(readings: Sequence[ChainModel], blocks: Sequence[StepBlock]) -> None:
    """Raise unless every rung can take a step for each variable."""
    reading = readings[0]
    left_to_pymc = {name for x in blocks if x.stage == Stage.LAST for name in x.variables}
    reason = None
    if len(readings) > 1 or reading.observed_path is not None:
        reason = "it needs exactly one hidden chain"
    for rv in reading.parameters:
        if rv in reading.dependents:
            reason = f"the latent `{rv.name}` depends on the path"
        elif rv.dtype != "float64" or rv.name in left_to_pymc:
            reason = f"`{rv.name}` is discrete or has no gradient"
    if reason:
        raise UnsupportedModelError(f"This model cannot be tempered: {reason}.")


def tempered(
    reading: ChainModel, steps: Sequence[Step], tune: int, compile_kwargs: Mapping[str, Any]
) -> TemperedStep:
    """Wrap the steps of a sweep. They keep the lowest rung, and our own serve the others."""
    flat = flatten_steps(CompoundStep(list(steps)))
    at = [isinstance(step, StateStep) for step in flat].index(True)
    options = {"model": reading.model, "compile_kwargs": compile_kwargs, "_reading": reading}
    cold = RungSteps(flat[:at], flat[at + 1 :])
    hot = RungSteps(*([copy.copy(x) for x in own if isinstance(x, ChainStep)] for own in cold))

    def left() -> list[Any]:
        return [rv for rv in reading.parameters if all(rv not in x.rvs for x in hot.steps)]

    parts, upstream = reading.parts, set(ancestors([reading.chain]))
    behind = value_ancestors(parts.params)
    if rvs := [rv for rv in left() if reading.placeholders[rv] in behind]:
        with contextlib.suppress(UnsupportedModelError):
            hot.before.append(DurationStep(rvs, **options))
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
    return TemperedStep(reading.model.free_RVs, flat[at], cold, hot, widen, tune, **options)
