"""`plan`: what `sample` will do with a model, and why."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pymc as pm

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_graph import find_chains
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.marginal import summed_out, with_chain
from pymc_hsmm.inference import rules
from pymc_hsmm.inference.blocks import Draft, Refusal, Stage, StepBlock, StepFactory, uses
from pymc_hsmm.inference.options import Options
from pymc_hsmm.inference.pymc_internals import Step
from pymc_hsmm.inference.steps.divergences import share_divergences
from pymc_hsmm.inference.temper import require_temperable, tempered
from pymc_hsmm.spec.options import TUNE
from pymc_hsmm.symbolic.expressions import quick_graphs

QUICK_TUNE = 125  # iterations, when every step goes straight to its mode
MARGINAL_TUNE = 70  # the same, for `MarginalStep`, which starts from a Laplace fit
QUICK_HOLD = 10  # of those, for which the first path is held
HOLD = 150  # the same, when a step has to learn its scales from the draws
_QUICK_STEPS = {
    "StateStep", "TransitionStep", "EmissionStep", "DurationStep", "LeapfrogStep", "MarginalStep",
}  # fmt: skip


@dataclass(frozen=True, repr=False)
class Plan:
    """The blocks of a sweep, in their order, and the length of its tuning.

    `model` is the one whose variables the steps update: the marginal model, if the states are
    summed out. `readings` are the chains of the model that has them.
    """

    blocks: tuple[StepBlock, ...]
    tune: int
    model: pm.Model = field(compare=False)
    readings: Sequence[ChainModel] = field(compare=False)
    options: Options = field(compare=False)

    @cached_property
    def steps(self) -> list[Step]:
        """The step methods, for `pm.sample(step=)`. They are compiled when first asked for."""
        options = self.options
        if options.method == "laplace":
            raise ValueError('method="laplace" runs no chains, so its plan has no steps.')
        hold = QUICK_HOLD if options.temper or _tunes_quickly(self.blocks) else HOLD
        factory = StepFactory(min(hold, self.tune // 3))
        steps = [block.make(factory) for block in self.blocks if block.make is not None]
        if options.temper:
            return [tempered(self.readings[0], steps, self.tune, options.compile_kwargs)]
        if "step" not in options.arguments:
            share_divergences(steps)
        return steps

    @property
    def path_steps(self) -> list[Step]:
        """The `StateStep`s that the plan has made."""
        if self.options.temper:
            return [self.steps[0].states]
        pairs = zip(self.steps, self.blocks, strict=False)
        return [x for x, own in pairs if own.stage == Stage.PATH and own.step == "StateStep"]

    def __str__(self) -> str:
        lines = [self._overview()]
        for block in self.blocks:
            lines += ["", f"{', '.join(block.variables)}: {block.step}"]
            lines += [f"    {text}" for text in (block.reason, *block.refused)]
        return "\n".join(
            textwrap.fill(x, 100, subsequent_indent="    " * x.startswith(" ")) for x in lines
        )

    __repr__ = __str__

    def _overview(self) -> str:
        options, arguments = self.options, self.options.arguments
        parts = []
        if options.method != "gibbs":
            name = self.readings[0].chain.name
            parts.append(f"`{name}` is summed out, and drawn afterwards where it is needed.")
        if options.method == "laplace":
            return parts[0]
        if options.auto:
            length = f"draws until the chains converge, {arguments['max_draws']:,} times at most"
        else:
            length = f"draws {arguments['draws']:,} times"
        who = "One chain" if options.chains == 1 else f"Each of {options.chains} chains"
        parts.append(f"{who} tunes for {self.tune:,} iterations, and then {length}.")
        if options.temper:
            parts.append(
                "Each also samples a ladder of easier models, and swaps parameters with them "
                "(parallel tempering)."
            )
        return " ".join([*parts, "An iteration takes these steps in turn."])


def _tunes_quickly(blocks: Sequence[StepBlock]) -> bool:
    return all(x.step in _QUICK_STEPS and Stage.GIVEN < x.stage < Stage.LAST for x in blocks)


def _tune(blocks: Sequence[StepBlock], options: Options) -> int:
    if "tune" in options.arguments:
        return options.arguments["tune"]
    if options.method != "gibbs":
        return TUNE // 2
    if uses(blocks, "MarginalStep"):
        return MARGINAL_TUNE
    return QUICK_TUNE if _tunes_quickly(blocks) and not options.temper else TUNE


def _apply(chosen: Sequence[rules.Rule], draft: Draft) -> tuple[StepBlock, ...]:
    """Ask the rules in turn. A block inherits the refusals that its variables have met."""
    refusals: list[Refusal] = []
    for rule in chosen:
        for answer in rule(draft):
            if isinstance(answer, Refusal):
                refusals.append(answer)
                continue
            new = {rv.name for rv in draft.left}.intersection(answer.variables)
            met = dict.fromkeys(x.text for x in refusals if new.intersection(x.variables))
            kept = [x for x in draft.blocks if x.step not in answer.replaces]
            answer = replace(answer, refused=() if answer.replaces else tuple(met))
            draft = draft._replace(blocks=(*kept, answer))
    return tuple(sorted(draft.blocks, key=lambda block: block.stage))


@quick_graphs()
def plan_for(model: pm.Model, options: Options, marginal: pm.Model | None = None) -> Plan:
    """Plan for a model with its chain. `marginal` is its marginal model, if the user has one."""
    if options.method == "gibbs":
        readings, target = [ChainModel(model, x) for x in find_chains(model)], model
    else:
        readings = [ChainModel(model)]
        target = summed_out(readings[0], {}) if marginal is None else marginal
    by_method = {"gibbs": rules.GIBBS, "marginal": rules.MARGINAL, "laplace": rules.LAPLACE}
    own_steps = "step" in options.arguments
    chosen = rules.OWN_STEPS if own_steps else by_method[options.method]
    blocks = _apply(chosen, Draft(target, readings, options, ()))
    if options.subsample not in ("auto", 1) and not own_steps and not uses(blocks, "EmissionStep"):
        raise UnsupportedModelError(
            "`subsample` needs Normal emissions with conjugate priors, and this model has none."
        )
    if options.temper:
        require_temperable(readings, blocks)
    return Plan(blocks, _tune(blocks, options), target, readings, options)


def read_request(given: pm.Model, **arguments: Any) -> tuple[pm.Model, Options]:
    """Return the model with its chain, and the options. A marginal model implies its method."""
    model = with_chain(given)
    if model is not given and arguments.get("method", "gibbs") == "gibbs":
        arguments["method"] = "marginal"
    return model, Options.of(**arguments)


def plan(model: pm.Model | None = None, **options: Any) -> Plan:
    """Tell what `sample` would do with the same options, without sampling.

    The plan depends on the model's graph, its data and the options alone, so a model that was
    written by hand gets the steps of its twin from `build_model`. Printed, it gives each block of
    variables, its step and the reason, and says why any faster step was refused.

    Parameters
    ----------
    model : pm.Model, optional
        By default the one in context.
    **options
        Any arguments of `sample`.

    Returns
    -------
    Plan
        `blocks` lists the blocks in the order of a sweep, each with its `variables`, `step`,
        `reason` and `refused`. `steps` is a list for `pm.sample(step=)`, and `tune` the number of
        tuning iterations. `model` is the model to give to `pm.sample` with them, which is the
        marginal model if the states are summed out.

    Examples
    --------
    >>> import pymc_hsmm as hsmm
    >>> model = hsmm.build_model(hsmm.simulate_lake(200, random_seed=0).data, y="y")  # simulated
    >>> [block.step for block in hsmm.plan(model, subsample=0.3).blocks]
    ['TransitionStep', 'DurationStep', 'StateStep', 'EmissionStep']
    """
    given = pm.modelcontext(model)
    for name in ("store_paths", "check", "checkpoint"):  # these do not bear on the steps
        options.pop(name, None)
    model, checked = read_request(given, **options)
    return plan_for(model, checked, None if model is given else given)
