"""The (state, time) table of the evidence: proved to exist, built, and checked."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_graph import ChainGraph
from pymc_hsmm.graph.locality import Trace
from pymc_hsmm.graph.model_logp import FactorFunction, agree
from pymc_hsmm.graph.terms import summands, without_checks
from pymc_hsmm.symbolic.expressions import Interpreter, require, value_ancestors
from pymc_hsmm.symbolic.stability import stabilised


class EmissionTable(NamedTuple):
    """It holds while the index arrays in `layout` keep their values.

    `entry` is what a step's log density gains from being the first of its stay, if any can.
    """

    table: TensorVariable
    entry: TensorVariable | None
    layout: list[Variable]


class _Pieces(NamedTuple):
    """One variable's logp: the sum of `terms`, provided that all `conditions` hold."""

    terms: list[TensorVariable]
    conditions: list[TensorVariable]


def _pieces(reading: ChainGraph, variable: TensorVariable) -> _Pieces:
    [stable] = stabilised([reading.log_density(variable)])  # splitting by state hides its patterns
    logp, conditions = without_checks(stable, reading.path)
    if variable not in reading.missing:
        return _Pieces(summands(logp, reading.path), conditions)
    # A missing value integrates to 1, wherever its parameters are valid.
    own = reading.placeholders[variable]
    return _Pieces([], [x for x in conditions if own not in value_ancestors([x])])


def _by_step(term: TensorVariable, steps: np.ndarray, n_steps: int) -> TensorVariable:
    """Add up a term's elements for each step; those of no step count towards the first."""
    if steps.shape[:1] == (n_steps,) and (np.arange(n_steps) == steps.T).all():
        return term.sum(axis=tuple(range(1, term.ndim)))
    steps = np.maximum(steps, 0).ravel()
    if len(np.unique(steps)) < len(steps):
        return pt.zeros(n_steps)[steps].inc(term.ravel())
    source = np.full(n_steps, len(steps))
    source[steps] = np.arange(len(steps))
    return pt.concatenate([term.ravel(), np.zeros(1)])[source]


def _row(trace: Trace, pieces: _Pieces, state: int, entering: bool, n_steps: int) -> TensorVariable:
    narrow = trace.in_state([*pieces.terms, *pieces.conditions], state, entering)
    row = pt.zeros(n_steps)
    for term, small in zip(pieces.terms, narrow, strict=False):
        row += _by_step(trace.widened(term, small), trace.steps(term), n_steps)
    for condition, small in zip(pieces.conditions, narrow[len(pieces.terms) :], strict=True):
        steps, broken = trace.steps(condition), pt.eq(small, 0)
        if (steps < 0).all():
            broken = broken.any()
        elif all(small.broadcastable):
            broken = broken.any() & np.isin(np.arange(n_steps), steps)
        else:
            broken = _by_step(trace.widened(condition, broken), steps, n_steps) > 0
        row = pt.switch(broken, -np.inf, row)
    return row


def emission_table(reading: ChainGraph) -> EmissionTable:
    """Return the log density of each step's evidence in each state, or raise naming the cause."""
    chain, n_steps = reading.chain.name, reading.n_steps
    pieces = {variable: _pieces(reading, variable) for variable in reading.dependents}
    try:
        trace = reading.trace([x for own in pieces.values() for part in own for x in part])
    except (ValueError, IndexError, AssertionError) as error:
        raise ValueError(
            f"The variables that depend on `{chain}` do not fit its {n_steps} steps. Do the "
            f"covariates and the observations have the same length? ({error})"
        ) from error
    tables, kinds = {}, [False, True] if trace.reads_entries else [False]
    for variable, own in pieces.items():
        for x in [*own.terms, *own.conditions]:
            if not trace.is_local(x):
                raise UnsupportedModelError(
                    f"Cannot show that each term of `{variable.name}` depends on `{chain}` at one "
                    f"step only ({trace.mixer(x)} may mix steps), so the path cannot be drawn "
                    "or summed out exactly. Let step t read only states[t]; earlier observations "
                    "are fine, earlier states are not."
                )
        tables[variable] = [
            _row(trace, own, j, entering, n_steps)
            for entering in kinds
            for j in range(reading.n_states)
        ]
    _verify(reading, tables)
    rows = [
        sum((own[j] for own in tables.values()), pt.zeros(n_steps))
        for j in range(len(kinds) * reading.n_states)
    ]
    table, entry = pt.stack(rows[: reading.n_states]).astype("float64"), None
    if trace.reads_entries:
        entry = pt.switch(pt.isinf(table), 0.0, pt.stack(rows[reading.n_states :]) - table)
    for index, value in trace.layout.items():
        table = require(
            table,
            pt.eq(index, value),
            "An index in the model's data has changed. Create this step method again.",
        )
    return EmissionTable(table, entry, list(trace.layout))


def _paths(possible: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield a random path through the possible cells, and then one that leaves them once."""
    path = (rng.random(possible.shape) + possible).argmax(axis=0).astype("int16")
    yield path
    if not possible.all():
        state, step = rng.choice(np.argwhere(~possible))
        yield np.where(np.arange(path.size) == step, state, path).astype("int16")


def _verify(reading: ChainGraph, tables: dict[TensorVariable, list[TensorVariable]]) -> None:
    """Raise unless each variable's table, summed along random paths, is its logp."""
    scored = [x for x in tables if x not in reading.missing]
    if not scored or reading.observed_path is not None:
        return
    terms = stabilised(reading.factors.terms[x] for x in scored)
    truth = FactorFunction(reading.space, Interpreter(terms))
    function = Interpreter(row for x in scored for row in tables[x])
    rng = np.random.default_rng(0)
    steps = np.arange(reading.n_steps)
    for draw in reading.space.probes(rng):
        found = np.reshape(function(reading.bind(draw)), (len(scored), -1, reading.n_steps))
        for path in _paths(np.isfinite(found[:, : reading.n_states].sum(axis=0)), rng):
            expected = truth(draw | {reading.chain.name: path})
            entering = np.diff(path, prepend=0) != 0
            entering[reading.lengths.cumsum() - reading.lengths] = False  # no jump leads there
            rows = path + entering * (found.shape[1] - reading.n_states)
            for variable, terms, logp in zip(scored, found[:, rows, steps], expected, strict=True):
                with np.errstate(all="ignore"):
                    total, magnitude = terms.sum(), np.abs(terms).sum()
                if not agree(total, logp, magnitude):
                    raise UnsupportedModelError(
                        f"`{variable.name}` cannot be split by step exactly: along a test path "
                        f"its terms add up to {total:.8g}, but its logp is {logp:.8g}. Write it "
                        f"so that element t reads `{reading.chain.name}[t]` alone."
                    )
