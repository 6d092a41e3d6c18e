"""From parameter values to the kernels' arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import find_rng_nodes
from pytensor.graph.traversal import ancestors

from pymc_hsmm.distributions.jump_matrix import require_probabilities
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.kernels.entry.backward import TABLE_TOO_SHORT
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.entry.smoothing import Expectations
from pymc_hsmm.kernels.tables import NO_ENTRY, Tables, as_tables, with_entry
from pymc_hsmm.symbolic.assembler import like, raw
from pymc_hsmm.symbolic.differentiable import Differentiable
from pymc_hsmm.symbolic.evaluators import evaluator
from pymc_hsmm.symbolic.expressions import stored_value, substitute
from pymc_hsmm.symbolic.program import Program, is_plain

Values = Mapping[str, Any]
Result = TypeVar("Result", PathDraw, Expectations)
FIRST_REACH = 64


class Function:
    """Expressions of a ChainModel, as a function of values by name.

    For a sampler the values are a point, with transformed names such as `sigma2_log__`, and
    `sampler` holds its `compile_kwargs`. Otherwise they are a posterior draw. It runs as a
    `Program`, unless those ask for a back end or an operation needs one. One that is `taped` takes
    a moment to prepare and is then far quicker; `trim` is as in `Differentiable`.
    """

    def __init__(
        self,
        reading: ChainModel,
        outputs: Any,
        sampler: Mapping[str, Any] | None = None,
        taped: bool = False,
        trim: Callable[[list[Any]], list[Any]] = list,
    ) -> None:
        outputs = [pt.as_tensor(x) for x in outputs]
        if sampler is not None:
            outputs = reading.model.replace_rvs_by_values(reading.in_model(outputs))
        self.inputs = [
            x
            for x in ancestors(outputs)
            if x.owner is None and x.name and hasattr(x, "dtype") and stored_value(x) is None
        ]
        self.outputs, self.sampler = outputs, sampler
        if taped:
            self.function = Differentiable(self.inputs, outputs, 0, sampler, trim=trim)

    @cached_property
    def function(self) -> Callable[..., list[np.ndarray]]:
        return evaluator(self.inputs, self.outputs, self.sampler)

    def __call__(self, values: Values) -> list[np.ndarray]:
        return self.function(*[np.asarray(values[x.name], x.dtype) for x in self.inputs])


class RandomFunction:
    """A `Function` with random draws, which come from the caller's generator alone."""

    def __init__(
        self, reading: ChainModel, outputs: Any, sampler: Mapping[str, Any] | None = None
    ) -> None:
        old = find_rng_nodes(outputs)
        self.generators = [pytensor.shared(np.random.default_rng(0)) for _ in old]
        outputs = substitute(outputs, dict(zip(old, self.generators, strict=True)))
        self.function = Function(reading, outputs, sampler)
        self.program = None
        if not sampler and is_plain(self.function.outputs):
            self.program = Program(self.function.outputs, spends=True)

    def __call__(self, values: Values, rng: np.random.Generator) -> list[np.ndarray]:
        if self.program is not None:
            given = {x: np.asarray(values[x.name], x.dtype) for x in self.function.inputs}
            return self.program(given | dict.fromkeys(self.generators, rng))
        for generator in self.generators:
            generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
        return self.function(values)


class TableFunction:
    """Evaluates `Tables`, growing a table of durations as far as the data require."""

    def __init__(
        self,
        reading: ChainModel,
        sampler: Mapping[str, Any] | None = None,
        censored: int | None = None,
        taped: bool = False,
    ) -> None:
        self.reading, self.longest = reading, int(reading.lengths.max())
        self.reach = min(FIRST_REACH, self.longest)
        tables = reading.parts.tables(reading.emission, pt.lscalar("reach__"), censored)
        self.has_entry = (entry := reading.evidence.entry) is not None
        outputs = [*tables, entry if self.has_entry else NO_ENTRY]
        self._function = Function(reading, outputs, sampler, taped, steady_rows)

    def apart(self, values: Values, reach: int | None = None) -> tuple[Tables, np.ndarray]:
        """Return the tables without the gains of a stay's first step, and those gains."""
        *arrays, entry = self._function({**values, "reach__": reach or self.longest})
        return as_tables(*arrays), entry

    def __call__(self, values: Values, reach: int | None = None, power: float = 1.0) -> Tables:
        """The likelihood given the path is raised to `power`."""
        tables, entry = self.apart(values, reach)
        if power != 1:
            tables, entry = tables._replace(emission=power * tables.emission), power * entry
        return with_entry(tables, entry)

    def run(
        self, kernel: Callable[[Tables], Result], values: Values, power: float = 1.0
    ) -> tuple[Result, Tables]:
        """Return a kernel's result, and the tables that it needed."""
        while True:
            tables = self(values, self.reach, power)
            result = kernel(tables)
            if result.status != TABLE_TOO_SHORT or self.reach >= self.longest:
                return result, tables
            self.reach = min(2 * self.reach, self.longest)

    def explain(self, tables: Tables) -> ValueError:
        return explain(self.reading, tables)


def explain(reading: ChainModel, tables: Tables) -> ValueError:
    """Return the error that says why no path is possible."""
    if reading.evidence.entry is None:
        jumps, init = np.exp(tables.log_jump), np.exp(tables.log_init)
        require_probabilities(jumps, init, absorbing(tables))
    broken = {
        "the log density of the observations": ~(tables.emission < np.inf),
        "the rate of `duration_dist`": np.isnan(tables.log_mu),
        "`hazard_shift`": np.isnan(tables.shift),
        "the logp of `duration_dist`": np.isnan(tables.log_pmf).any(axis=-1).T,
    }
    for what, wrong in broken.items():
        if wrong.any():
            step, state = np.argwhere(wrong.T)[0]
            return ValueError(f"At step {step}, in state {state}, {what} is NaN or invalid.")
    if np.isnan(tables.log_alpha).any():
        return ValueError("The `alpha` of `duration_dist` is NaN or negative.")
    if (step := impossible_steps(tables)).size:
        return ValueError(
            f"The observation at step {step[0]} is impossible in every state that "
            f"`{reading.chain.name}` can take there. Check the value, or set it to NaN; if the "
            "likelihood's support depends on a parameter, give that an `initval`."
        )
    return ValueError(
        f"No path of `{reading.chain.name}` can explain the data: the zeros of `P`, the known "
        "states, the support of `duration_dist` and that of the likelihood contradict each other."
    )


def steady_rows(results: Sequence[Any]) -> list[Any]:
    """Of a tape's tables, keep one row of the rates or the shifts, if all are the same cells."""
    results = list(results)
    for i in map(Tables._fields.index, ("log_mu", "shift")):
        rows = raw(results[i])
        if (rows == rows[:, :1]).all():
            results[i] = like(results[i], rows[:, :1])
    return results


def absorbing(tables: Tables) -> np.ndarray:
    """Tell for each state whether no jump leaves it."""
    return np.isneginf(tables.log_jump).all(axis=(0, 2))


def impossible_steps(tables: Tables) -> np.ndarray:
    """Return the steps whose observation no state can emit."""
    return np.flatnonzero(np.isneginf(tables.emission).all(axis=0))
