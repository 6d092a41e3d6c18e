"""Recognise the priors and likelihoods that have conjugate updates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import log as log_transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.basic import DirichletRV, GammaRV, InvGammaRV, NormalRV

from pymc_hsmm.distributions.jump_matrix import JumpMatrixRV
from pymc_hsmm.distributions.variance import ABOVE_FLOOR, SHAPE, VarianceRV
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.locality import ASSEMBLIES, MOVES, VIEWS, Trace
from pymc_hsmm.graph.model_logp import Draw, agree
from pymc_hsmm.symbolic.expressions import Interpreter, made_by, value_ancestors

ADVICE = (
    " Leave it out of this step, and PyMC will give it to NUTS; or call hsmm.sample, which picks "
    "the steps."
)


def refusal(step: str, rv: TensorVariable, reason: str) -> UnsupportedModelError:
    """Return the error for a variable that a step cannot take."""
    return UnsupportedModelError(f"{step} cannot update `{rv.name}`: {reason}.{ADVICE}")


def prior_parameters(reading: ChainModel, rv: TensorVariable) -> list[TensorVariable]:
    """Return the parameters of a variable's prior."""
    node = reading.detached(rv).owner
    params = list(node.op.dist_params(node))
    return [pt.constant(SHAPE), params[0]] if made_by(rv, VarianceRV) else params


def first_states(reading: ChainModel, rv: TensorVariable) -> list[int]:
    """Return the state that each element of `rv` is the chance of starting in, if they all are.

    The other states must be impossible starts.
    """
    init, own = reading.parts.init, reading.placeholders[rv]
    if rv.ndim != 1 or value_ancestors([init]) & {*reading.placeholders.values()} != {own}:
        return []
    shares = np.random.default_rng(0).dirichlet(np.ones(reading.space.typical[rv.name].size))
    [chances] = Interpreter([init])({own: shares})
    states = [np.flatnonzero(chances == share) for share in shares]
    return [int(x[0]) for x in states] if all(x.size == 1 for x in states) else []


def transition_role(reading: ChainModel, rv: TensorVariable) -> str:
    """Return "init" or "P" for a variable that TransitionStep can update, or raise."""
    parts, own = reading.parts, reading.placeholders[rv]
    transform = getattr(reading.model.rvs_to_transforms[rv], "name", None)
    P = parts.P.owner.inputs[0] if made_by(parts.P, DimShuffle) else None
    if made_by(rv, DirichletRV) and transform in ("simplex", None) and first_states(reading, rv):
        role, elsewhere = "init", [parts.P]
    elif made_by(rv, JumpMatrixRV) and P is own and transform in ("jumps", None):
        role, elsewhere = "P", [parts.init]
        if parts.P.owner.op.new_order != ("x", 0, 1):
            raise refusal("TransitionStep", rv, "the chain uses its transpose")
    else:
        reason = "it is not a Dirichlet given as `init_probs`, nor a JumpMatrix given as `P`"
        raise refusal("TransitionStep", rv, reason)
    others = [x.name for x in reading.children(rv) if x is not reading.chain]
    if others or own in value_ancestors([*elsewhere, *parts.params]):
        raise refusal("TransitionStep", rv, f"it is also used by `{(*others, 'duration_dist')[0]}`")
    return role


class Positions(NamedTuple):
    """Which of a variable's flattened values each observation uses, as (state, observation).

    Where it uses none, `at` is -1 and `fixed` holds its mean or its variance.
    """

    at: np.ndarray
    fixed: np.ndarray


@dataclass
class NormalTerm:
    """One observed Normal. `mean` and `variance` are the step's variables in it, or None."""

    y: TensorVariable
    step: np.ndarray
    loc: TensorVariable
    scale: TensorVariable
    layout: list[TensorVariable]  # the indices on which `step` rests
    mean: TensorVariable | None = None
    variance: TensorVariable | None = None
    mean_at: Positions | None = None
    variance_at: Positions | None = None


def emission_role(reading: ChainModel, rv: TensorVariable) -> str:
    """Return "mean", "variance" or "precision", by a variable's prior, or raise."""
    transform = reading.model.rvs_to_transforms[rv]
    if made_by(rv, VarianceRV) and isinstance(transform, type(ABOVE_FLOOR)):
        return "variance"
    for kind, role in [
        (NormalRV, "mean"),
        (InvGammaRV | VarianceRV, "variance"),
        (GammaRV, "precision"),
    ]:
        if made_by(rv, kind):
            if transform is not None and (role == "mean" or transform is not log_transform):
                raise refusal("EmissionStep", rv, f"it has the transform `{transform.name}`")
            return role
    reason = "its prior is not Normal (a mean), InverseGamma (a variance) or Gamma (a precision)"
    raise refusal("EmissionStep", rv, reason)


def normal_terms(reading: ChainModel, rvs: list[TensorVariable]) -> list[NormalTerm]:
    """Describe every likelihood that the variables feed, or raise unless all are conjugate."""
    roles = {rv: emission_role(reading, rv) for rv in rvs}
    normals = {o.seen: o for o in reading.observations if made_by(o.seen, NormalRV)}
    usable = [*normals, *(o.unseen for o in normals.values() if o.unseen in reading.missing)]
    for rv in rvs:
        children = reading.children(rv)
        for child in children:
            if child not in usable:
                reason = (
                    f"it is used by `{child.name}`, which is not an observed Normal of the states"
                )
                raise refusal("EmissionStep", rv, reason)
        if not children:
            raise refusal("EmissionStep", rv, "no observed variable depends on it")

    terms = []
    for observation in normals.values():
        dist, value = reading.distribution(observation)
        y = reading.peek([value])[0].astype(float)
        loc, scale = (
            pt.broadcast_to(x.astype("float64"), y.shape).ravel()
            for x in dist.owner.op.dist_params(dist.owner)
        )
        trace = reading.trace([both := loc + scale])
        if not trace.is_local(both):
            raise refusal("EmissionStep", rvs[0], f"`{observation.name}` mixes several steps")
        term = NormalTerm(
            value.ravel(), np.maximum(trace.steps(both), 0), loc, scale, list(trace.layout)
        )
        for rv, role in roles.items():
            here, there = (loc, scale) if role == "mean" else (scale, loc)
            own = reading.placeholders[rv]
            if own in value_ancestors([there]):
                reason = f"as a {role}, it is in the wrong parameter of `{observation.name}`"
                raise refusal("EmissionStep", rv, reason)
            if own in value_ancestors([here]):
                at = _positions(reading, trace, own, here, role)
                if at is None:
                    reason = f"the {role} of `{observation.name}` is not just `{rv.name}[states]`"
                    raise refusal("EmissionStep", rv, reason)
                if role == "mean":
                    term.mean, term.mean_at = rv, at
                else:
                    term.variance, term.variance_at = rv, at
        if term.mean is not None or term.variance is not None:
            terms.append(term)
    return terms


def _positions(
    reading: ChainModel, trace: Trace, own: TensorVariable, param: TensorVariable, role: str
) -> Positions | None:
    """Return which element of `own` each observation uses in each state, or None."""
    others = set(reading.placeholders.values()) - {own, reading.path}
    sources = value_ancestors([param])
    allowed = (*MOVES, *VIEWS, *ASSEMBLIES, *[Elemwise] * (role != "mean"))
    between = [x for x in sources if x.owner and own in value_ancestors([x])]
    if sources & others or not all(isinstance(x.owner.op, allowed) for x in between):
        return None
    power = {"mean": 1, "variance": 2, "precision": -2}[role]
    shape = trace.inputs[own].shape
    numbers = 1.0 + np.arange(np.prod(shape, dtype=int))
    # The graph only copies elements, or applies elementwise functions. These must give the right
    # power at every magnitude and in any order: a floor or a maximum is not conjugate.
    trials = [numbers, 1e-30 * numbers[::-1], 1e30 * numbers]
    function, positions, constants = Interpreter([param]), [], []
    for state in range(reading.n_states):
        inputs = {**trace.inputs, reading.path: np.full(reading.n_steps, state, "int16")}
        with np.errstate(all="ignore"):
            found = [function(inputs | {own: x.reshape(shape)})[0] ** power for x in trials]
        at = np.clip(np.nan_to_num(found[0]).round() - 1, 0, numbers.size - 1).astype(int)
        fixed = (found[0] == found[1]) & (found[0] == found[2])
        if not (fixed | np.isclose(found, [x[at] for x in trials], rtol=1e-9, atol=0)).all():
            return None
        positions.append(np.where(fixed, -1, at))
        constants.append(1 / found[0] if role == "precision" else found[0])
    return Positions(np.array(positions), np.array(constants))


def verify_conditional(
    step: str,
    reading: ChainModel,
    rvs: Sequence[TensorVariable],
    path_of: Callable[[np.random.Generator], np.ndarray],
    conditional: Callable[[Draw, np.random.Generator], tuple[Draw, float]],
) -> None:
    """Raise unless the law that a step draws from is the model's, given everything else.

    `conditional` gives `rvs` random values in a draw, and returns those with their log density
    under that law, up to a constant. Two such densities must differ as the model's logp does.
    """
    factors = [x for x in reading.factors.reading(rvs) if x not in reading.missing]
    truth, rng = reading.factors.function(factors), np.random.default_rng(0)
    for draw in reading.space.probes(rng):
        draw[reading.chain.name] = path_of(rng)
        (one, first), (other, second) = conditional(draw, rng), conditional(draw, rng)
        before, after = truth(draw | one), truth(draw | other)
        if not np.isfinite([before, after]).all():
            continue
        if not agree(second - first, (after - before).sum(), np.abs([before, after]).sum()):
            reason = "its update disagrees with the model's logp at a test point"
            raise refusal(step, rvs[0], reason)
