"""All that we know of how `pm.sample` works inside, under PyMC 5 and PyMC 6.

No other module imports from PyMC's samplers or trace back ends, or touches their private parts.
The tests set the runner against `pm.sample`, and so notice when a release changes any of this.
"""

import multiprocessing.context
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace, _choose_chains
from pymc.backends.ndarray import NDArray
from pymc.blocking import RaveledVars
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.model.core import ValueGradFunction
from pymc.sampling.mcmc import assign_step_methods
from pymc.sampling.parallel import Draw as CallbackDraw
from pymc.sampling.parallel import _initialize_multiprocessing_context
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import (
    BlockedStep,
    Competence,
    CompoundStep,
    StepMethodState,
    flatten_steps,
)
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialDiagAdaptState
from pymc.step_methods.state import dataclass_state
from pymc.util import (
    RandomGeneratorState,
    drop_warning_stat,
    get_random_generator,
    get_state_from_generator,
    get_value_vars_from_user_vars,
    random_generator_from_state,
)
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm._compat import PYMC_6, Draws
from pymc_hsmm.graph.model_logp import Point, Space
from pymc_hsmm.symbolic.evaluators import evaluator

__all__ = [
    "STEP_METHODS",
    "BlockedStep",
    "CallbackDraw",
    "Competence",
    "CompoundStep",
    "RandomGeneratorState",
    "StepMethodState",
    "dataclass_state",
    "flatten_steps",
    "get_random_generator",
    "get_state_from_generator",
    "get_value_vars_from_user_vars",
    "random_generator_from_state",
]

Step: TypeAlias = BlockedStep | CompoundStep
Stats = list[dict[str, Any]]  # of one iteration, with an entry for each step
Trace: TypeAlias = NDArray


# Steps.


class ChainSetup:
    """Gives a step method one hook, `begin_chain`, that PyMC calls before each chain."""

    rng: Any

    def begin_chain(self) -> None:
        """Forget what was learnt from another chain."""

    def set_rng(self, rng: Any) -> None:  # PyMC 5; worker processes never call `reset_tuning`
        self.rng = get_random_generator(rng, copy=False)
        self.begin_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:  # PyMC 6
        self.set_rng(rng)


def begin_chain(step: Step, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Ready a step method for a new chain, as `pm.sample` does."""
    if PYMC_6:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.tune = bool(tune)
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()
    if hasattr(step, "iter_count"):
        step.iter_count = 0


def chain_count(rng: np.random.Generator) -> int:
    """Return a number that rises by one from chain to chain, since PyMC spawns their generators."""
    return sum(getattr(rng.bit_generator.seed_seq, "spawn_key", ()))


def listed_steps(model: pm.Model, given: Step | Sequence[Step]) -> list[Step]:
    """Return a `step` argument as a list. PyMC raises if it is not one for this model."""
    return assign_step_methods(model, given)[0]


def default_step_classes(
    model: pm.Model, taken: Sequence[TensorVariable]
) -> dict[type[BlockedStep], list[TensorVariable]]:
    """Return the steps that PyMC would give to the value variables which are not `taken`."""
    holder = CompoundStep([])
    holder.methods = [type("Taken", (), {"vars": list(taken)})]
    return assign_step_methods(model, holder)[1]


def is_population_step(step: BlockedStep) -> bool:
    """Tell whether a step reads the other chains, so that no chain can run alone."""
    return isinstance(step, PopulationArrayStepShared)


def drop_stat(step: BlockedStep, name: str) -> None:
    """Declare that this one step object does not report a sampler stat."""
    step.stats_dtypes_shapes = {k: x for k, x in step.stats_dtypes_shapes.items() if k != name}
    step.stats_dtypes = [{k: x for k, x in step.stats_dtypes[0].items() if k != name}]


def nuts_function(
    model: pm.Model,
    logp: TensorVariable,
    values: Sequence[TensorVariable],
    point: Point,
    compile_kwargs: Mapping[str, Any],
) -> ValueGradFunction:
    """Compile a log density as the `logp_dlogp_func` of a NUTS step for these value variables."""
    used = set(ancestors([logp]))
    rest = [x for x in model.value_vars if x not in values]
    # Given no other variable, PyMC would take the whole point for the step's own.
    others = {x: point[x.name] for x in [x for x in rest if x in used] or rest[:1]}
    options = {"on_unused_input": "ignore", **compile_kwargs}  # `P` of two states simplifies away
    function = ValueGradFunction(
        [logp], list(values), others, model=model, initial_point=point, ravel_inputs=True, **options
    )
    function.trust_input = True
    return function


class NutsFunction:
    """Stands in for the `logp_dlogp_func` that NUTS would compile for a whole model."""

    dtype, _raveled_inputs = "float64", True

    def __init__(self, function: Callable[[np.ndarray], tuple[float, np.ndarray]]) -> None:
        self._pytensor_function = function
        self._extra_vars_shared: dict[str, Any] = {}


class StartingNUTS(pm.NUTS):
    """PyMC's NUTS with a hook, `first_position`, before its first tuning iteration."""

    def first_position(
        self, x: np.ndarray, function: Callable[[np.ndarray], tuple[float, np.ndarray]]
    ) -> np.ndarray:
        """Return where to begin instead of `x`. `function` gives the logp and its gradient."""
        return x

    def astep(self, q0: RaveledVars) -> Any:
        def logp_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            state = self.integrator.compute_state(RaveledVars(x, q0.point_map_info), 0 * x)
            return float(state.model_logp), state.q_grad

        if self.tune and self.iter_count == 0:
            q0 = RaveledVars(self.first_position(q0.data, logp_and_gradient), q0.point_map_info)
        return super().astep(q0)


@dataclass_state
class _DiagonalMetricState(QuadPotentialDiagAdaptState):
    _last: np.ndarray


class DiagonalMetric(QuadPotentialDiagAdapt):
    """A `potential` for NUTS, whose variances follow our own rule during tuning.

    `rule(variances, change of position, change of gradient, moves so far)` returns new variances.
    """

    _last = np.zeros(0)
    _state_class = _DiagonalMetricState

    def __init__(self, variances: np.ndarray, rule: Callable[..., np.ndarray]) -> None:
        super().__init__(variances.size, np.zeros(variances.size), variances, 10)
        self.rule = rule

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        if not tune:
            return
        now = np.array([sample, grad])
        if self._n_samples:
            self._var[:] = self.rule(self._var, *(now - self._last), self._n_samples)
            self._stds[:] = np.sqrt(self._var)
            self._inv_stds[:] = 1 / self._stds
        self._last = now
        self._n_samples += 1


# Chains.


def first_points(space: Space, initvals: Any, rngs: Sequence[np.random.Generator]) -> list[Point]:
    """Return each chain's start. This takes from its generator what `pm.sample` takes."""
    seeds = [rng.integers(2**30) for rng in rngs]
    if initvals is None and space.fixed_start is not None:
        return [{name: x.copy() for name, x in space.fixed_start.items()} for _ in seeds]
    starts = make_initial_point_fns_per_chain(
        model=space.model, overrides=initvals, chains=len(rngs)
    )
    return [start(seed) for start, seed in zip(starts, seeds, strict=True)]


def worker_context(mp_ctx: Any) -> multiprocessing.context.BaseContext:
    """Return the way in which `pm.sample` starts its workers on this platform."""
    return _initialize_multiprocessing_context(mp_ctx, quiet=True)


# Traces.


def new_traces(
    model: pm.Model,
    names: Sequence[str],
    points: Sequence[Point],
    compile_kwargs: Mapping[str, Any] | None,
) -> list[Trace]:
    """Return an empty trace of the named variables for each chain."""
    kept = model.replace_rvs_by_values([x for x in model.unobserved_RVs if x.name in names])
    function = evaluator(model.value_vars, kept, compile_kwargs)
    first = dict(zip((x.name for x in kept), function(*points[0].values()), strict=True))
    shapes = {name: x.shape for name, x in first.items()}
    dtypes = {name: x.dtype for name, x in first.items()}
    return [
        NDArray(model=model, vars=kept, fn=function, var_shapes=shapes, var_dtypes=dtypes)
        for _ in points
    ]


def reserve(trace: Trace, chain: int, step: Step, length: int) -> None:
    """Make room in a trace for this many iterations in all."""
    done = len(trace)
    if trace.draws is None or length > trace.draws:
        trace.draw_idx = trace.draws or 0  # PyMC adds the room after what it takes to be filled
        trace.setup(length - trace.draw_idx, chain, step.stats_dtypes)
        trace.draw_idx = done


def _columns(trace: Trace) -> dict[str, np.ndarray]:
    """Stats that are Python objects, such as the warnings of NUTS, are left out."""
    columns = {f"draws/{name}": x for name, x in trace.samples.items()}
    for i, stats in enumerate(trace._stats):
        columns |= {f"stats/{i}/{name}": x for name, x in stats.items() if x.dtype != object}
    return columns


def rows_of(trace: Trace, begin: int, end: int) -> dict[str, np.ndarray]:
    """Return the draws and the sampler stats of some iterations."""
    return {name: x[begin:end] for name, x in _columns(trace).items()}


def append_rows(trace: Trace, rows: Mapping[str, np.ndarray]) -> None:
    """Put back what `rows_of` gave, for which there must be room."""
    span = slice(len(trace), len(trace) + len(next(iter(rows.values()))))
    for name, column in _columns(trace).items():
        column[span] = rows[name]
    for column in (x for stats in trace._stats for x in stats.values() if x.dtype == object):
        column[span] = None
    trace.draw_idx = span.stop


def labelled_draws(
    model: pm.Model, traces: Sequence[Trace], tune: int, seconds: float, options: Mapping[str, Any]
) -> Draws:
    """Turn traces that begin with their tuning into what `pm.sample` returns with these options.

    Of traces that are not equally long, it keeps the chains and the length that give most draws.
    """
    chosen, length = _choose_chains(traces, tune)
    with_warmup = not options.get("discard_tuned_samples", True)
    joined = MultiTrace([trace[0 if with_warmup else tune : length] for trace in chosen])
    report = joined.report
    report._n_tune, report._n_draws, report._t_sampling = tune, int(length - tune), seconds
    conversion = {"model": model, "save_warmup": with_warmup, **options.get("idata_kwargs", {})}
    idata = pm.to_inference_data(joined, **conversion)
    if options.get("compute_convergence_checks") and not options.get("quiet"):
        log_warnings(run_convergence_checks(idata, model))
    return idata if options.get("keep_warning_stat") else drop_warning_stat(idata)


def kept_no_draws(error: ValueError) -> bool:
    """Tell whether `pm.sample` was interrupted while tuning, for which it has no type of error."""
    return "Not enough samples" in str(error)
