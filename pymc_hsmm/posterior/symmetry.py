"""Which renumberings of the states leave a model as it is."""

import itertools
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_hsmm.graph.chain_model import ChainModel, once_per_reading
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.model_logp import Draw, FactorFunction
from pymc_hsmm.posterior.fit import Fit

_MAX_GUESSES = 512
_MAX_EXTREMES = 24


class Move(NamedTuple):
    """A renumbering: `order[new]` is the old label, and `axes` the state axes of each parameter.

    Axes count from the end, to serve any number of draws.
    """

    order: np.ndarray
    axes: dict[str, tuple[int, ...]]

    def permute(self, value: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        for axis in axes:
            value = np.take(value, self.order, axis)
        return value

    def renumber(self, path: np.ndarray) -> np.ndarray:
        return np.argsort(self.order).astype(path.dtype)[path]


@once_per_reading
def _whole_logp(reading: ChainModel) -> FactorFunction:
    return reading.sampled_factors.function(reading.scored, often=True)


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
        moved = {key: move.permute(draw[key], axes) for key, axes in move.axes.items()}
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
        return all(np.allclose(again[key], moved[key], atol=1e-9) for key in move.axes)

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
        guesses = itertools.product(*map(self._choices, fit.arrays))
        for guess in itertools.islice(guesses, _MAX_GUESSES):
            move = Move(order, dict(zip(fit.arrays, guess, strict=True)))
            if all(self._keeps(move, *test) for test in tests):
                return move
        return None
