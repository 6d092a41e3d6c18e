"""Which step updates which variable: the rules, in the order in which they are asked.

A rule looks at the graph, the options and the variables that are left. It yields a `StepBlock` for
those that it takes, and a `Refusal` for those that it might have taken. No rule changes the model
or asks how it was made, and only that of `summing_out.py` reads the data. The lists of rules are
at the end.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_hsmm.distributions.chain import parts_of
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.conjugacy import ADVICE, normal_terms, transition_role
from pymc_hsmm.inference.blocks import Draft, Refusal, Stage, StepBlock, StepFactory, names_of
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.pymc_internals import (
    NutsFunction,
    Step,
    default_step_classes,
    flatten_steps,
    listed_steps,
)
from pymc_hsmm.inference.steps.duration import DurationStep
from pymc_hsmm.inference.steps.emission import EmissionStep
from pymc_hsmm.inference.steps.leapfrog import LeapfrogStep
from pymc_hsmm.inference.steps.nuts import NUTS, logp_of_block
from pymc_hsmm.inference.steps.transition import TransitionStep
from pymc_hsmm.inference.summing_out import path_block, summed_out_instead
from pymc_hsmm.inference.tuning.metrics import nuts_metric
from pymc_hsmm.inference.tuning.scales import scales_of
from pymc_hsmm.symbolic.expressions import made_by, value_ancestors

MAX_DENSE = 48  # numbers; beyond that, measuring their curvature costs more than it gives

Variables = list[TensorVariable]
Answers = Iterator[StepBlock | Refusal]
Rule = Callable[[Draft], Answers]


def _keywords(draft: Draft, reading: ChainModel) -> dict[str, Any]:
    options = draft.options.compile_kwargs
    return {"model": draft.model, "compile_kwargs": options, "_reading": reading}


def _ready(step: Step) -> Callable[[StepFactory], Step]:
    """A step that proves itself exact as it is built has been built by its rule."""
    return lambda _: step


def _refusal(rvs: Variables, error: Exception) -> Refusal:
    return Refusal(names_of(rvs), str(error).removesuffix(ADVICE))


def _continuous(draft: Draft, of_the_chain: bool) -> Variables:
    """Return the continuous variables left that feed a chain, or else those that do not."""
    upstream = set(ancestors([reading.chain for reading in draft.readings]))
    missing = {rv for reading in draft.readings for rv in reading.missing}
    floats = [rv for rv in draft.left if rv.dtype.startswith("float") and rv not in missing]
    return [rv for rv in floats if (rv in upstream) == of_the_chain]


def _has_gradient(model: pm.Model, logp: TensorVariable, rvs: Variables) -> bool:
    try:
        pt.grad(logp, [model.rvs_to_values[rv] for rv in rvs], disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


def _nuts_is_needed(draft: Draft) -> str | None:
    """Say what rules out our own Hamiltonian and Newton steps for every block, if anything."""
    if draft.options.nuts:
        return f"`{next(iter(draft.options.nuts))}` is an option of NUTS"
    return "the model has several hidden chains" if len(draft.readings) > 1 else None


def given_steps(draft: Draft) -> Answers:
    for step in listed_steps(draft.model, draft.options.arguments["step"]):
        rvs = [draft.model.values_to_rvs[value] for value in step.vars]
        name = " and ".join(dict.fromkeys(type(x).__name__ for x in flatten_steps(step)))
        yield StepBlock(names_of(rvs), name, "It was given in `step`.", Stage.GIVEN, _ready(step))


def emission_tables(draft: Draft) -> Answers:
    """It takes nothing, but raises unless each reading depends on one step's state."""
    for reading in draft.readings:
        if reading.observed_path is None:
            _ = reading.evidence
    yield from ()


def paths(draft: Draft) -> Answers:
    yield from (path_block(draft, x) for x in draft.readings if x.chain in draft.left)


def _conjugate(
    left: Variables,
    relevant: Sequence[TensorVariable],
    test: Callable[[TensorVariable], object],
    block: Callable[[Variables], StepBlock],
) -> Answers:
    """Take the variables that pass a test. Only those behind `relevant` hear why they did not."""
    passed, concerned = [], set(ancestors(relevant))
    for rv in left:
        try:
            test(rv)
            passed.append(rv)
        except UnsupportedModelError as error:
            if rv in concerned:
                yield _refusal([rv], error)
    try:
        yield from [block(passed)] if passed else []
    except UnsupportedModelError as error:  # the model's logp says otherwise
        yield _refusal(passed, error)


def transitions(draft: Draft) -> Answers:
    def block(reading: ChainModel, rvs: Variables) -> StepBlock:
        step = TransitionStep(rvs, **_keywords(draft, reading))
        reason = "Given the path, the conditional distribution is a Dirichlet."
        return StepBlock(
            names_of(rvs), "TransitionStep", reason, Stage.BEFORE_THE_PATH, _ready(step)
        )

    for reading in draft.readings:
        parts, test = parts_of(reading.chain), partial(transition_role, reading)
        left = _continuous(draft, of_the_chain=True)
        yield from _conjugate(left, [parts.P, parts.init], test, partial(block, reading))


def _subsample_rate(draft: Draft, reading: ChainModel, rvs: Variables) -> tuple[float | str, str]:
    """Subsample unasked only if that widens the intervals of all the means."""
    rate = draft.options.subsample
    if rate != "auto":
        return rate, "It uses all the readings." if rate == 1 else f"It subsamples at {rate:g}."
    fed = {x for rv in rvs for x in reading.children(rv)}
    other_means = [x.loc for x in normal_terms(reading, rvs) if x.mean is None]
    parameters = {reading.placeholders[rv] for rv in reading.parameters}
    if parameters & value_ancestors(other_means) or any(
        o.seen not in fed for o in reading.observations
    ):
        return 1.0, "It uses all the readings, since a subsample would widen only some intervals."
    return rate, "It subsamples as much as the autocorrelation calls for."


def normal_emissions(draft: Draft) -> Answers:
    def block(reading: ChainModel, rvs: Variables) -> StepBlock:
        rate, how = _subsample_rate(draft, reading, rvs)
        step = EmissionStep(rvs, rate, **_keywords(draft, reading))
        reason = f"The readings are Normal and the priors conjugate. {how}"
        stage, make = Stage.AFTER_THE_PATH, _ready(step)
        matching = step.matching_rate if rate == "auto" else None
        return StepBlock(names_of(rvs), "EmissionStep", reason, stage, make, rate=matching)

    def test(reading: ChainModel, rv: TensorVariable) -> None:
        children = reading.children(rv)
        for o in reading.observations:  # no other prior would help, so this is the cause to give
            if o.seen in children and not made_by(o.seen, NormalRV):
                raise UnsupportedModelError(
                    f"EmissionStep is not used, since `{o.name}` is not a plain `pm.Normal`."
                )
        normal_terms(reading, [rv])

    for reading in draft.readings:
        left, fed = _continuous(draft, of_the_chain=False), reading.dependents
        yield from _conjugate(left, fed, partial(test, reading), partial(block, reading))


def durations(draft: Draft) -> Answers:
    """It takes all that decides the durations or nothing, since NUTS moves a hierarchy whole."""
    reading, wanted = draft.readings[0], draft.options.duration_step
    behind = value_ancestors([x for r in draft.readings for x in parts_of(r.chain).params])
    if not (rvs := [rv for rv in _continuous(draft, of_the_chain=True) if rv in behind]):
        return
    if cause := _nuts_is_needed(draft) if wanted == "auto" else f'duration_step="{wanted}"':
        yield Refusal(names_of(rvs), f"DurationStep is not used, since {cause}.")
        return
    try:
        step = DurationStep(rvs, **_keywords(draft, reading))
    except UnsupportedModelError as error:
        yield _refusal(rvs, error)
        return
    reason = (
        "These are the parameters of a regression for the stays, so Newton proposals suit them."
    )
    yield StepBlock(names_of(rvs), "DurationStep", reason, Stage.BEFORE_THE_PATH, _ready(step))


def papers_metropolis(draft: Draft) -> Answers:
    def make(_: StepFactory) -> Step:
        options = draft.options.step_options.get("metropolis", {})
        compiling = draft.options.compile_kwargs
        return pm.Metropolis(rvs, model=draft.model, compile_kwargs=compiling, **options)

    rvs = _continuous(draft, of_the_chain=True)
    if rvs and draft.options.duration_step == "metropolis":
        reason = "This is the paper's update, and it was asked for."
        yield StepBlock(names_of(rvs), "Metropolis", reason, Stage.BEFORE_THE_PATH, make)


def _against_leapfrog(draft: Draft, rvs: Variables) -> str | None:
    if cause := _nuts_is_needed(draft):
        return cause
    reading, model = draft.readings[0], draft.model
    size = sum(reading.space.typical_point[model.rvs_to_values[rv].name].size for rv in rvs)
    readings = {x for o in reading.observations for x in (o.seen, o.unseen)}
    fed = [(rv, child) for rv in rvs for child in reading.children(rv)]
    for rv, child in fed:
        if child not in readings and (child in rvs or child not in reading.parameters):
            return f"`{rv.name}` is used by `{child.name}`, which is not a reading of the states"
    if short := [rv.name for rv in rvs if rv.dtype != "float64"]:
        return f"`{short[0]}` is not float64"
    if not fed or not size:
        return "no reading depends on these variables"
    if size > MAX_DENSE:
        return f"these variables hold {size:,} numbers, and it takes {MAX_DENSE} at most"
    return None


def other_emissions(draft: Draft) -> Answers:
    if not (rvs := _continuous(draft, of_the_chain=False)):
        return
    if not (cause := _against_leapfrog(draft, rvs)):
        try:
            step = LeapfrogStep(rvs, **_keywords(draft, draft.readings[0]))
        except (NotImplementedError, NullTypeGradError):
            cause = "it needs a gradient"
    if cause:
        yield Refusal(names_of(rvs), f"LeapfrogStep is not used, since {cause}.")
        return
    reason = "These parameters are few, so given the path a short Hamiltonian trajectory crosses "
    reason += "their posterior."
    yield StepBlock(names_of(rvs), "LeapfrogStep", reason, Stage.AFTER_THE_PATH, _ready(step))


def nuts_given_the_path(draft: Draft) -> Answers:
    def make(rvs: Variables, _: StepFactory) -> Step:
        return NUTS.for_block(reading, rvs, draft.options.compile_kwargs, draft.options.nuts)

    reading = draft.readings[0]
    for of_the_chain, stage in [(True, Stage.BEFORE_THE_PATH), (False, Stage.AFTER_THE_PATH)]:
        if not (rvs := _continuous(draft, of_the_chain)):
            continue
        if _has_gradient(draft.model, logp_of_block(reading, rvs), rvs):
            reason = "It suits any continuous variables with a gradient."
            yield StepBlock(names_of(rvs), "NUTS", reason, stage, partial(make, rvs))
        else:
            yield Refusal(names_of(rvs), "NUTS is not used, since it needs a gradient.")


def _without_the_path(density: MarginalDensity, x: np.ndarray) -> tuple[float, np.ndarray]:
    logp, gradient = density.given({})(x)
    return np.float64(logp), gradient


def _on_a_tape(draft: Draft) -> MarginalDensity | None:
    """Return the density of all the variables, if it has a gradient that needs no compiler."""
    reading = draft.readings[0]
    if draft.options.compile_kwargs or any(rv.dtype != "float64" for rv in draft.left):
        return None
    try:
        density = MarginalDensity(reading, [reading.model[rv.name] for rv in draft.left])
        density.require_gradient()
    except UnsupportedModelError:
        return None
    return density if density.is_taped else None


def nuts_without_the_path(draft: Draft) -> Answers:
    def make(_: StepFactory) -> Step:
        original = [reading.model[rv.name] for rv in rvs]
        metric = {"potential": nuts_metric(reading, original, scales_of(reading, original))}
        own: dict[str, Any] = {"model": draft.model, "compile_kwargs": options.compile_kwargs}
        if taped:
            own["logp_dlogp_func"] = NutsFunction(partial(_without_the_path, taped))
            own["initial_point"] = reading.space.typical_point
        return pm.NUTS(**own | metric | dict(options.nuts))

    reading, options, rvs, taped = draft.readings[0], draft.options, draft.left, None
    if not rvs or not all(rv.dtype.startswith("float") for rv in rvs):
        return
    reason = "With the states summed out, the posterior is smooth."
    if options.sets_up_nuts:
        step = "NUTS" if options.nuts_sampler == "pymc" else options.nuts_sampler
        reason += f" `{options.sets_up_nuts}` leaves it to `pm.sample` to set up the sampler."
        yield StepBlock(names_of(rvs), step, reason, Stage.LAST, None)
    elif (taped := _on_a_tape(draft)) or _has_gradient(draft.model, draft.model.logp(), rvs):
        yield StepBlock(names_of(rvs), "NUTS", reason, Stage.LAST, make)
    else:
        yield Refusal(names_of(rvs), "NUTS is not used for all at once, since it needs a gradient.")


def laplace(draft: Draft) -> Answers:
    if whole := [rv.name for rv in draft.left if not rv.dtype.startswith("float")]:
        raise UnsupportedModelError(f'method="laplace" cannot take `{whole[0]}`: it is discrete.')
    if not draft.left:
        raise UnsupportedModelError('method="laplace" needs a parameter that is not fixed.')
    reason = "The draws come from a Normal distribution around the best mode. No chain is run."
    yield StepBlock(names_of(draft.left), "Laplace approximation", reason, Stage.LAST, None)


def pymcs_choice(draft: Draft) -> Answers:
    def make(kind: type, values: Variables, _: StepFactory) -> Step:
        options = draft.options.step_options.get(kind.name, {})  # type: ignore[attr-defined]
        common = {"model": model, "compile_kwargs": draft.options.compile_kwargs}
        return kind(vars=values, initial_point=model.initial_point(0), **common, **options)

    model, left = draft.model, draft.left
    taken = [model.rvs_to_values[rv] for rv in model.free_RVs if rv not in left]
    for kind, values in default_step_classes(model, taken).items() if left else ():
        rvs = [model.values_to_rvs[x] for x in values]
        reason = "No other step takes these, and this is PyMC's choice."
        yield StepBlock(
            names_of(rvs), kind.__name__, reason, Stage.LAST, partial(make, kind, values)
        )


GIBBS: list[Rule] = [
    emission_tables,
    transitions,
    normal_emissions,
    durations,
    summed_out_instead,
    paths,
    papers_metropolis,
    other_emissions,
    nuts_given_the_path,
    pymcs_choice,
]
MARGINAL: list[Rule] = [nuts_without_the_path, pymcs_choice]
LAPLACE: list[Rule] = [laplace]
OWN_STEPS: list[Rule] = [given_steps, pymcs_choice]
