"""Which renumberings of the states leave a model as it is."""

import itertools
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_hsmm.graph.chain_model import ChainModel, once_per_reading
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.locality import ASSEMBLIES, MOVES, VIEWS
from pymc_hsmm.graph.model_logp import Draw, FactorFunction
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.symbolic.expressions import Interpreter

_MAX_GUESSES = 512
_MAX_EXTREMES = 24


# How a parameter follows a renumbering: by its state axes, which count from the end to serve any
# number of draws; or, if it holds values for only some states, by the old place of each element.
Rule = tuple[int, ...] | np.ndarray


class Move(NamedTuple):
    """A renumbering: `order[new]` is the old label, and `rules` has one for each parameter."""

    order: np.ndarray
    rules: dict[str, Rule]

    def changes(self, name: str) -> bool:
        return len(self.rules[name]) > 0

    def apply(self, name: str, value: np.ndarray, n_core: int = 0) -> np.ndarray:
        """Move the draws of a parameter, or of its log prior, which lacks `n_core` last axes."""
        if isinstance(rule := self.rules[name], tuple):
            return self.permute(value, tuple(axis + n_core for axis in rule if axis < -n_core))
        if n_core:
            return value
        return value.reshape(*value.shape[: value.ndim - rule.ndim], -1)[..., rule]

    def permute(self, value: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        for axis in axes:
            value = np.take(value, self.order, axis)
        return value

    def renumber(self, path: np.ndarray) -> np.ndarray:
        return np.argsort(self.order).astype(path.dtype)[path]


@once_per_reading
def _whole_logp(reading: ChainModel) -> FactorFunction:
    return reading.sampled_factors.function(reading.scored, often=True)


@once_per_reading
def _layouts(reading: ChainModel) -> dict[str, list[np.ndarray]]:
    """Find the arrays into which each parameter's elements are copied, beside any constants.

    They hold the number of the element in each place, and -1 for a constant.
    """
    parts, found = reading.parts, {}
    nodes = toposort([reading.emission, parts.P, parts.init, *parts.params])
    for rv in reading.parameters:
        own, typical = reading.placeholders[rv], reading.space.typical[rv.name]
        copies, tainted = [own], {*reading.placeholders.values()} - {own}
        for node in nodes:
            uses = any(x in copies for x in node.inputs)
            copying = isinstance(node.op, (*MOVES, *VIEWS, *ASSEMBLIES))
            if not tainted.isdisjoint(node.inputs) or (uses and not copying):
                tainted.update(node.outputs)
            elif uses:
                copies += node.outputs
        numbers = np.arange(typical.size, dtype=typical.dtype).reshape(typical.shape)
        first, second = (Interpreter(copies[1:])({own: numbers + x}) for x in (0, 1))
        found[rv.name] = [
            np.where(b == a + 1, a, -1).astype(int)
            for a, b in zip(first, second, strict=True)
            if reading.n_states in np.shape(a) and (b != a + 1).any()
        ]
    return found


class Symmetry:
    """Finds each parameter's state axes, as those whose permutation keeps the logp.

    It is the logp that the sampler sees, since an ordering or a bound may sit in a transform.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    def _choices(self, name: str) -> list[tuple[int, ...]]:
        fit = self.fit
        array = fit.posterior[name]
        dims: dict[int, Hashable] = dict(zip(range(2 - array.ndim, 0), array.dims[2:], strict=True))
        fitting = [i for i, dim in dims.items() if array.sizes[dim] == fit.n_states]
        named = tuple(i for i in fitting if dims[i] in fit.state_dims)
        if named:
            unnamed = [i for i in fitting if dims[i] not in fit.model.coords]
            return [named, *((*named, i) for i in unnamed)]
        otherwise_named = all(dims[i] in fit.model.coords for i in fitting)
        counts = (0, 1, 2) if otherwise_named else (1, 2, 0)
        return [axes for n in counts for axes in itertools.combinations(fitting, n)]

    def _by_element(self, name: str, order: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the rules under which a partly constant array is permuted like the states."""
        shape = self.fit.arrays[name].shape[2:]
        for layout in _layouts(self.fit.reading)[name]:
            for axis in np.flatnonzero(np.array(layout.shape) == self.fit.n_states):
                moved, places = np.take(layout, order, axis), np.arange(np.prod(shape, dtype=int))
                both = (layout >= 0) & (moved >= 0)
                places[layout[both]] = moved[both]
                if (np.diff(places) < 0).any() and np.unique(places).size == places.size:
                    yield places.reshape(shape)

    @cached_property
    def _whole(self) -> FactorFunction:
        return _whole_logp(self.fit.reading)

    @cached_property
    def _without_series(self) -> FactorFunction:
        reading = self.fit.reading
        long = [reading.chain, *reading.dependents]
        return reading.sampled_factors.function([x for x in reading.scored if x not in long])

    @cached_property
    def _switching(self) -> Function:
        parts = self.fit.reading.parts
        return Function(self.fit.reading, [parts.init, parts.P])

    def _keeps(self, move: Move, draw: Draw, logp: FactorFunction, before: float) -> bool:
        name, space = self.fit.name, self.fit.reading.space
        moved = {key: move.apply(key, draw[key]) for key in move.rules}
        moved[name] = move.renumber(draw[name])
        if not np.isclose(logp(moved).sum(), before, rtol=1e-11, atol=1e-8):
            return False
        if logp is not self._whole:
            return True
        # One path meets few of the entries of `init` and `P`, and the others must move as well.
        (init, P), (new_init, new_P) = self._switching(draw), self._switching(moved)
        if not np.allclose(move.permute(init, (-1,)), new_init, rtol=1e-6, atol=1e-9):
            return False
        if not np.allclose(move.permute(P, (-2, -1)), new_P, rtol=1e-6, atol=1e-9):
            return False
        again = space.draw(space.point(moved))  # no transform may have changed the values
        return all(np.allclose(again[key], moved[key], atol=1e-9) for key in move.rules)

    def _extremes(self, chain: int, draws: np.ndarray) -> np.ndarray:
        """Return the draws at which a wall that stands by one state alone would show."""
        fit = self.fit
        if (fit.description is not None and not fit.model.potentials) or not fit.arrays:
            return draws[:0]
        flat = np.hstack([x[chain, draws].reshape(len(draws), -1) for x in fit.arrays.values()])
        found = np.unique([flat.argmin(axis=0), flat.argmax(axis=0)])
        return draws[found if fit.model.potentials else found[:_MAX_EXTREMES]]

    def move(self, order: np.ndarray, chain: int, draws: np.ndarray) -> Move | None:
        """Return how to renumber these draws, or None if the model tells the labels apart."""
        fit = self.fit
        if fit.reading.observed_path is not None:
            return None

        def values(draw: int) -> Draw:
            return {"at__": (chain, draw)} | {
                name: x[chain, draw] for name, x in fit.arrays.items()
            }

        tests = []
        for draw in np.unique(draws[[0, len(draws) // 2, -1]]):
            test = values(draw) | {fit.name: fit.path(values(draw))}
            if np.isfinite(before := self._whole(test).sum()):
                tests.append((test, self._whole, before))
        if not tests:
            return None
        for draw in self._extremes(chain, draws):
            test = tests[0][0] | values(draw)
            tests.append((test, self._without_series, self._without_series(test).sum()))
        guesses: Iterator[tuple[Any, ...]] = itertools.product(
            *([*self._by_element(name, order), *self._choices(name)] for name in fit.arrays)
        )
        for guess in itertools.islice(guesses, _MAX_GUESSES):
            move = Move(order, dict(zip(fit.arrays, guess, strict=True)))
            if all(self._keeps(move, *test) for test in tests):
                return move
        return None
