"""Which step updates which variable."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pymc.model.core import ValueGradFunction
from pymc.step_methods.compound import BlockedStep
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.chain import parts_of
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_graph import find_chains
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.conjugacy import normal_terms, transition_role
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.density import ClimbingNUTS
from pymc_hsmm.inference.steps.base import ChainStep
from pymc_hsmm.inference.steps.duration import DurationStep
from pymc_hsmm.inference.steps.emission import EmissionStep
from pymc_hsmm.inference.steps.leapfrog import MAX_SIZE, LeapfrogStep
from pymc_hsmm.inference.steps.ridge import RidgeStep
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.inference.steps.transition import TransitionStep
from pymc_hsmm.inference.tuning.scales import climbing_scales, first_metric
from pymc_hsmm.spec.options import DurationUpdate
from pymc_hsmm.symbolic.expressions import value_ancestors

Variables = list[TensorVariable]


def _conjugate(
    make: Callable[[Variables], ChainStep],
    test: Callable[[TensorVariable], object],
    left: Variables,
) -> list[ChainStep]:
    """Make a step for those variables `left` that it updates exactly, and remove them there."""
    rvs = []
    for rv in left:
        with contextlib.suppress(UnsupportedModelError):
            test(rv)
            rvs.append(rv)
    try:
        steps = [make(rvs)] if rvs else []
    except UnsupportedModelError:  # the model's logp says otherwise
        return []
    left[:] = [rv for rv in left if rv not in rvs]
    return steps


def _require_normal(reading: ChainModel, rv: TensorVariable) -> None:
    normal_terms(reading, [rv])


def _emission_step(
    reading: ChainModel, subsample: float | str, options: dict[str, Any], rvs: Variables
) -> EmissionStep:
    """Subsample unasked only if that widens the intervals of all the means."""
    if subsample == "auto":
        fed = {x for rv in rvs for x in reading.children(rv)}
        terms = normal_terms(reading, rvs)
        others = [x.loc for x in terms if x.mean is None]
        parameters = {reading.placeholders[rv] for rv in reading.parameters}
        if parameters & value_ancestors(others) or any(
            o.seen not in fed for o in reading.observations
        ):
            subsample = 1.0
    return EmissionStep(rvs, subsample, **options)


def _nuts(
    reading: ChainModel,
    rvs: Variables,
    point: Point,
    compile_kwargs: dict[str, Any],
    **options: Any,
) -> BlockedStep:
    """Make a NUTS step that evaluates only those terms of the logp which its variables move."""
    model, factors = reading.model, reading.sampled_factors
    of_the_chain = rvs[0] in ancestors([reading.chain])
    options = first_metric(reading, rvs, point, tolerance=float(of_the_chain)) | options
    logp = pt.sum([factors.terms[x].sum() for x in factors.reading(rvs)])
    values = [model.rvs_to_values[rv] for rv in rvs]
    used = set(ancestors([logp]))
    rest = [x for x in model.value_vars if x not in values]
    # Given no other variable, PyMC would take the whole point for the step's own.
    others = {x: point[x.name] for x in [x for x in rest if x in used] or rest[:1]}
    function = ValueGradFunction(
        [logp],
        values,
        others,
        model=model,
        initial_point=point,
        ravel_inputs=True,
        **{"on_unused_input": "ignore"} | compile_kwargs,  # `P` of two states simplifies away
    )
    function.trust_input = True
    options |= {"logp_dlogp_func": function, "initial_point": point, "model": model}
    if of_the_chain:
        return pm.NUTS(rvs, **options)
    step = ClimbingNUTS(rvs, **options)
    step.climbs = climbing_scales(reading, rvs, point)
    return step


def _suits_leapfrog(reading: ChainModel, rvs: Variables, point: Point) -> bool:
    """Tell whether these are a few parameters of our own families, without a hierarchy."""
    model = reading.model
    size = sum(point[model.rvs_to_values[rv].name].size for rv in rvs)
    children = {child for rv in rvs for child in reading.children(rv)}
    seen = {x for o in reading.observations for x in (o.seen, o.unseen)}
    ready_made = reading.chain.owner.op.description is not None
    return ready_made and 0 < size <= MAX_SIZE and set() < children <= seen


def duration_steps(reading: ChainModel, rvs: Variables, options: dict[str, Any]) -> list[ChainStep]:
    """Take all that decides the durations or nothing, since NUTS moves a hierarchy as a whole."""
    behind = value_ancestors(parts_of(reading.chain).params)
    rvs = [rv for rv in rvs if rv in behind]
    try:
        return [DurationStep(rvs, **options)] if rvs else []
    except UnsupportedModelError:
        return []


def _ridge_step(
    reading: ChainModel, states: StateStep, after: list[BlockedStep], options: dict[str, Any]
) -> list[ChainStep]:
    """It sees all the data, so it cannot go with a subsample. Directions would wind round."""
    if any(getattr(step, "subsample", 1) != 1 for step in after):
        return []
    transforms = reading.model.rvs_to_transforms
    rvs = [
        rv
        for rv in reading.parameters
        if rv.dtype == "float64"
        and rv not in reading.dependents
        and not isinstance(transforms[rv], CircularTransform)
    ]
    return [RidgeStep(rvs, states, **options)] if rvs and reading.n_states > 1 else []


def tunes_quickly(model: pm.Model, steps: Sequence[BlockedStep]) -> bool:
    """Tell whether every variable takes one of our steps, which go straight to the mode."""
    ours = {x for step in steps if isinstance(step, ChainStep) for x in step.vars}
    return ours == set(model.value_vars)


def choose_steps(
    model: pm.Model,
    subsample: float | str = "auto",
    duration_step: DurationUpdate = "auto",
    warm_start: int = 150,
    compile_kwargs: dict[str, Any] | None = None,
    readings: list[ChainModel] | None = None,
    brief: bool = False,
    **nuts_options: Any,
) -> list[BlockedStep]:
    """Return the steps of Algorithm 1, conjugate wherever the model allows.

    The other continuous variables, those of the chain and those of the emissions apart, take our
    compiled steps where these apply and NUTS has no options; or else NUTS. PyMC assigns the rest.
    A `brief` run is not worth compiling the emission table for.
    """
    readings = readings or [ChainModel(model, chain) for chain in find_chains(model)]
    claimed = {x for r in readings for x in (r.chain, *r.missing)}
    left = [rv for rv in model.free_RVs if rv not in claimed]
    common = {"model": model, "compile_kwargs": dict(compile_kwargs or {})}
    point = model.initial_point(0)
    quick = len(readings) == 1 and not nuts_options
    before: list[BlockedStep] = []
    states: list[StateStep] = []
    after: list[BlockedStep] = []
    for reading in readings:
        own: dict[str, Any] = common | {"_reading": reading}
        before += _conjugate(
            partial(TransitionStep, **own), partial(transition_role, reading), left
        )
        if reading.observed_path is None:
            how = {"initial_point": point, "_compiled": False if brief else None}
            states.append(StateStep([reading.chain], warm_start, **how, **own))
        make = partial(_emission_step, reading, subsample, own)
        after += _conjugate(make, partial(_require_normal, reading), left)
    if not after and subsample not in ("auto", 1):
        raise UnsupportedModelError(
            "`subsample` needs Normal emissions with conjugate priors, and this model has none."
        )

    upstream = set(ancestors([reading.chain for reading in readings]))
    smooth = [rv for rv in left if rv.dtype.startswith("float")]
    for steps, rvs in [
        (before, [rv for rv in smooth if rv in upstream]),
        (after, [rv for rv in smooth if rv not in upstream]),
    ]:
        if quick and steps is after and _suits_leapfrog(readings[0], rvs, point):
            steps.append(LeapfrogStep(rvs, **own))
        elif quick and steps is before and duration_step == "auto":
            steps += duration_steps(readings[0], rvs, own)
        if not (rvs := [rv for rv in rvs if all(rv not in getattr(x, "rvs", ()) for x in steps)]):
            continue
        if steps is before and duration_step == "metropolis":
            steps.append(pm.Metropolis(rvs, **common))
        else:
            with contextlib.suppress(NotImplementedError, NullTypeGradError):
                steps.append(
                    _nuts(
                        readings[0],
                        rvs,
                        point,
                        common["compile_kwargs"],
                        **nuts_options,
                    )
                )
    if states and any(isinstance(step, LeapfrogStep) for step in after):
        states[0].compile_tables()
        before += _ridge_step(readings[0], states[0], after, own)
    return [*before, *states, *after]
