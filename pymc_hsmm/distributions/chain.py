"""The semi-Markov chain as a PyMC distribution."""

import importlib
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import constant_fold, normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.basic import DirichletRV

from pymc_hsmm._compat import draw_seed
from pymc_hsmm.distributions import ops
from pymc_hsmm.distributions.designs import mark_designs
from pymc_hsmm.distributions.jump_matrix import require_probabilities
from pymc_hsmm.distributions.laws import read_law
from pymc_hsmm.distributions.laws.base import Law
from pymc_hsmm.distributions.laws.shifted import ShiftedLaw
from pymc_hsmm.distributions.parts import Parts
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.tables import MAX_STATES
from pymc_hsmm.symbolic.expressions import is_random, made_by, peek, require, require_finite_data


def _announce_step() -> None:
    """Wherever a chain appears, by declaration or from a pickle, PyMC must know its step method."""
    importlib.import_module("pymc_hsmm.inference.steps.state")


def _loose(x: Any) -> Any:
    """Make a placeholder that takes series of any length."""
    return pt.tensor(dtype=x.dtype, shape=[n if n in (0, 1) else None for n in x.type.shape])


class SemiMarkovChainRV(SymbolicRandomVariable):
    """Inputs: rng, n_steps, censoring, P, init, lengths, known, then the law's parameters."""

    name = "semi_markov_chain"
    _print_name = ("SemiMarkovChain", "\\operatorname{SemiMarkovChain}")
    law: Law
    # Copies of a model keep its Ops, so this is where `build_model` leaves what the model means.
    description: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        _announce_step()

    @classmethod
    def from_parts(cls, parts: Parts, n_steps: Any) -> Any:
        rng = normalize_rng_param(None)
        outer = [n_steps, pt.constant(parts.censoring, dtype="int64")]
        outer += [parts.P, parts.init, parts.lengths, parts.known, *parts.params]
        inner = [_loose(x) for x in outer]
        next_rng, seed = draw_seed(rng)
        P, init, lengths, known, *params = inner[2:]
        path = Parts(parts.law, parts.censoring, P, init, lengths, known, tuple(params)).draw(seed)
        axes = (",".join(f"a{i}_{k}" for k in range(x.ndim)) for i, x in enumerate(outer))
        op = cls(
            inputs=[rng, *inner],
            outputs=[next_rng, pt.specify_shape(path, inner[0])],
            extended_signature=f"[rng],{','.join(f'({names})' for names in axes)}->[rng],(t)",
        )
        op.law = parts.law
        _announce_step()
        return op(rng, *outer)

    def parts(self, inputs: Any) -> Parts:
        """Name the inputs of a node."""
        _, n_steps, censoring, P, init, lengths, known, *params = inputs
        message = "`lengths` must add up to the length of the series."
        lengths = require(lengths, pt.eq(lengths.sum(), n_steps), message)
        return Parts(self.law, int(censoring.data), P, init, lengths, known, tuple(params))


def parts_of(chain: Any) -> Parts:
    """Return the pieces of a chain variable."""
    return chain.owner.op.parts(chain.owner.inputs)


def is_chain(variable: Any) -> bool:
    """Tell whether a variable is a SemiMarkovChain."""
    return variable.owner is not None and isinstance(variable.owner.op, SemiMarkovChainRV)


@_logprob.register(SemiMarkovChainRV)
def _chain_logp(op: SemiMarkovChainRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    if values[0].ndim != 1:
        raise NotImplementedError("SemiMarkovChain scores one path, of shape (time,), at a time.")
    return op.parts(inputs).logp(values[0])


@_support_point.register(SemiMarkovChainRV)
def _any_possible_path(op: SemiMarkovChainRV, rv: Any, *inputs: Any) -> Any:
    return ops.PLAIN.conditioned_path(0, *op.parts(inputs).neutral_tables())


def _as_labels(values: Any, name: str, n_states: int) -> np.ndarray:
    """Return integer labels, with -1 wherever one is missing."""
    labels: Any = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    labels = np.where(np.isnan(labels), -1, labels)
    wrong = np.flatnonzero((labels != np.round(labels)) | (labels < -1) | (labels >= n_states))
    if wrong.size:
        raise ValueError(
            f"`{name}` is {labels.flat[wrong[0]]:g} at step {wrong[0]}; "
            f"the states are 0 to {n_states - 1}, and NaN marks an unknown one."
        )
    return labels.astype("int64")


def _series_length(
    shape: TensorLike, parts: Parts, lengths: TensorLike, declared: int | None
) -> Any:
    """Return the symbolic length, after checking that everything that has one agrees.

    `declared` counts the rows that `duration_dist` was given by its `size`, if nothing else tells.
    """
    sources = {}
    if shape is not None:
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if len(shape) != 1:
            raise ValueError("A chain has one axis, time. Use `lengths` for several sequences.")
        sources["`dims` or `shape`"] = pt.as_tensor(shape[0]).reshape(())
    for name, x in parts.by_row.items():
        if not x.type.broadcastable[0]:
            sources[name] = pt.as_tensor(constant_fold([x.shape[0]], raise_not_constant=False)[0])
    if lengths is not None:
        sources["`lengths`"] = lengths.sum()
    if parts.has_known:
        sources["the known states"] = parts.known.shape[0]
    if not sources and declared is not None and declared > 1:
        sources["`duration_dist`"] = pt.constant(declared)
    if not sources:
        raise ValueError("Give the length of the chain with `dims` or `shape`.")
    found = {name: int(peek(length)) for name, length in sources.items()}
    if len(set(found.values())) > 1:
        listed = ", ".join(f"{name} gives {n}" for name, n in found.items())
        raise ValueError(f"The length of the series is unclear: {listed}.")
    return next(iter(sources.values())).astype("int64")


def _as_shift(given: TensorLike, n_states: int) -> TensorVariable:
    """Return `hazard_shift` as (rows, state), either of which may be a broadcast axis."""
    shift = pt.as_tensor(given).astype("float64")
    named = [x for x in ancestors([shift]) if is_random(x) and x.name]
    require_finite_data([shift], "`hazard_shift`", named)
    mark_designs([shift])
    shape = peek(shift).shape
    if shift.ndim > 2 or shape[-1:] not in [(), (1,), (n_states,)]:
        raise ValueError(
            f"`hazard_shift` must broadcast to (time, state), but its shape is {shape} and there "
            f"are {n_states} states. One series for all states is `shift[:, None]`."
        )
    shift = pt.atleast_2d(shift)
    return pt.specify_broadcastable(shift, 1) if shape[-1:] == (1,) else shift


class SemiMarkovChain(Distribution):
    """One state label for each step of a series, with explicit durations.

    Parameters
    ----------
    P : tensor_like, (state, state) or (time, state, state)
        Jump probabilities, with a zero diagonal. Row t governs the jump into step t.
    duration_dist : unnamed distribution on 1, 2, ...
        Broadcasts to (time, state). Row t governs a stay that starts at step t.
    init_probs : tensor_like, (state,), optional
        The law of each sequence's first state; uniform by default.
    lengths : sequence of int, optional
        Cuts the series into independent sequences.
    right_censored : bool
        Score the last stay of each sequence by P(duration >= d). False scores it by its pmf,
        as the paper does; draws from the prior are cut off at the end either way.
    left_censored : bool
        Give the first stay the residual-life law P(duration >= d) / mean.
    known_states : array_like, (time,), optional
        Labels that are known, with NaN or -1 elsewhere. `observed=` with NaN does the same.
    hazard_shift : tensor_like, broadcasts to (time, state), optional
        Covariates during a stay. Row t is added to the logit of the chance that a stay ends just
        before step t, which otherwise is P(duration = age) / P(duration >= age). Positive means
        sooner. The first row of a sequence is unused. It needs `right_censored`.
    shape : tuple of int, optional
        The number of steps, where neither the parameters nor `dims` give it.

    Notes
    -----
    Labels are int16. Cast them before arithmetic that could exceed 32,767.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_hsmm as hsmm
    >>> stay = hsmm.ZeroTruncatedPoisson.dist(mu=[20.0, 5.0])
    >>> chain = hsmm.SemiMarkovChain.dist(P=[[0, 1], [1, 0]], duration_dist=stay, shape=100)
    >>> pm.draw(chain, random_seed=0).shape
    (100,)
    """

    rv_type = SemiMarkovChainRV

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        if observed is not None and not isinstance(observed, Variable):
            n_states = peek(pt.as_tensor(args[0] if args else kwargs["P"])).shape[-1]
            observed = _as_labels(observed, "observed", n_states)
            if (observed < 0).any():
                kwargs["known_states"], observed = observed, None
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        P: TensorLike,
        duration_dist: TensorVariable,
        init_probs: TensorLike | None = None,
        lengths: TensorLike | None = None,
        right_censored: bool = True,
        left_censored: bool = False,
        *,
        known_states: TensorLike | None = None,
        hazard_shift: TensorLike | None = None,
        shape: TensorLike | None = None,
    ) -> TensorVariable:
        if hazard_shift is not None and not right_censored:
            raise ValueError(
                "With a `hazard_shift` the last stay must be censored, since the step that would "
                "end it has no row. Leave out right_censored=False."
            )
        P = pt.as_tensor(P if isinstance(P, Variable) else np.asarray(P, float)).astype("float64")
        named = [x for x in ancestors([P, pt.as_tensor(duration_dist)]) if is_random(x) and x.name]
        require_finite_data([P], "`P`", named)
        require_finite_data([pt.as_tensor(duration_dist)], "`duration_dist`", named)
        mark_designs([P, pt.as_tensor(duration_dist)])
        jumps = peek(P)
        n_states = jumps.shape[-1] if P.ndim else 0
        if P.ndim not in (2, 3) or jumps.shape[-2] != n_states or not 1 <= n_states <= MAX_STATES:
            raise ValueError(
                f"`P` must be (state, state) or (time, state, state), not {jumps.shape}."
            )
        init = np.full(n_states, 1 / n_states) if init_probs is None else init_probs
        init = pt.as_tensor(init).astype("float64")
        if peek(init).shape != (n_states,):
            raise ValueError(f"`init_probs` needs one entry for each of the {n_states} states.")
        for rv in (x for x in ancestors([init]) if made_by(x, DirichletRV)):
            if not (peek(rv.owner.op.dist_params(rv.owner)[0]) > 0).all():
                raise ValueError(
                    f"PyMC's Dirichlet needs positive concentrations, but `{rv.name}` has another. "
                    "To forbid a first state, declare a Dirichlet over the others, and put zeros "
                    "among its elements, as in pt.stack([start[0], 0, start[1]])."
                )

        law, params = read_law(duration_dist)
        for batch in law.batches(params):
            if not batch.type.broadcastable[1] and peek(batch).shape[1] != n_states:
                raise ValueError(
                    f"`duration_dist` must broadcast to (time, state), but its last axis has "
                    f"length {peek(batch).shape[1]} and there are {n_states} states."
                )
        if hazard_shift is not None:
            law, params = ShiftedLaw(law), [*params, _as_shift(hazard_shift, n_states)]
        endless = peek(law.is_endless(params))
        require_probabilities(jumps.reshape(-1, n_states, n_states), peek(init), endless)
        if lengths is not None:
            lengths = pt.as_tensor(
                lengths if isinstance(lengths, Variable) else np.asarray(lengths)
            )
            if lengths.ndim != 1 or ((peek(lengths) < 1) | (peek(lengths) % 1 != 0)).any():
                raise ValueError("`lengths` must be a list of positive whole numbers.")
        known = pt.constant(
            _as_labels([] if known_states is None else known_states, "known_states", n_states)
        )
        censoring = RIGHT_CENSORED * bool(right_censored) + LEFT_CENSORED * bool(left_censored)
        pieces = (law, censoring, pt.atleast_3d(P), init)
        declared = duration_dist.type.shape[0] if duration_dist.ndim == 2 else None
        parts = Parts(*pieces, None, known, tuple(params))
        n_steps = _series_length(shape, parts, lengths, declared)
        lengths = n_steps[None] if lengths is None else lengths.astype("int64")
        return SemiMarkovChainRV.from_parts(Parts(*pieces, lengths, known, tuple(params)), n_steps)
