"""Write the instructions of `kernels/tape.py`, for arrays whose shapes are known.

An array that varies is held as `Cells`: the address of each of its elements. Indexing, reshaping
and broadcasting only rearrange addresses, and so cost nothing when the tape runs. Equal elements
have equal addresses, and are computed once: `gammaln(shape[group])` is one call for each group.
"""

from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_hsmm.kernels import tape as machine
from pymc_hsmm.kernels.support.simd import LANES
from pymc_hsmm.kernels.tape import ACTIVE, ADVANCES

MAX_CELLS = 40_000_000  # with their derivatives they take 640 MB
WORTH_MERGING = 4  # equal elements are merged if that leaves at most one in so many


class TapeError(Exception):
    """A tape cannot hold this expression."""


class Cells(NamedTuple):
    """The `address` of each element. It is `active` if a derivative may pass through it."""

    address: np.ndarray
    active: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.address.shape


Array: TypeAlias = Cells | np.ndarray | float  # anything but `Cells` is a constant


def raw(x: Array) -> np.ndarray:
    """Return the addresses of an array that varies, or the values of a constant."""
    return x.address if isinstance(x, Cells) else np.asarray(x, float)


def like(x: Array, array: np.ndarray) -> Array:
    """Undo `raw`, for an array that has been rearranged since."""
    return Cells(np.asarray(array), x.active) if isinstance(x, Cells) else array


def _is_uniform(array: np.ndarray) -> bool:
    return array.size == 1 or not any(array.strides) or bool((array == array.flat[0]).all())


class Assembler:
    """Collects instructions, and the constants and `index` lists that they refer to."""

    def __init__(self) -> None:
        self.code: list[list[int]] = []
        self.index: list[np.ndarray] = []
        self.constants: list[tuple[int, np.ndarray]] = []
        self.size = self.n_indices = 0
        self._numbers: dict[str, int] = {}
        self._done: dict[tuple[Any, ...], np.ndarray] = {}

    def allocate(self, n: int) -> int:
        """Reserve whole vectors for n cells, and return the first address."""
        start, self.size = self.size, self.size + -(-n // LANES) * LANES
        if self.size > MAX_CELLS:
            raise TapeError("it is too large")
        return start

    def new(self, shape: tuple[int, ...], active: bool) -> Cells:
        n = int(np.prod(shape))
        return Cells(self.allocate(n) + np.arange(n).reshape(shape), active)

    def _store(self, values: np.ndarray) -> int:
        self.constants.append((self.allocate(values.size), values))
        return self.constants[-1][0]

    def _number(self, value: float) -> int:
        if (key := float(value).hex()) not in self._numbers:
            self._numbers[key] = self._store(np.array([value]))
        return self._numbers[key]

    def addresses(self, x: Array) -> np.ndarray:
        """Return the addresses of any array, putting a constant into memory."""
        if isinstance(x, Cells):
            return x.address
        values = raw(x)
        if values.size and _is_uniform(values):
            return np.full(values.shape, self._number(values.flat[0]))
        distinct, inverse = np.unique(values, return_inverse=True)
        return self._store(distinct) + inverse.reshape(values.shape)

    def _sums(self, rows: np.ndarray, active: bool) -> int:
        """Add up the cells in each row. With one column this copies them side by side."""
        n, width = rows.shape
        out = self.allocate(n)
        self.code.append([machine.SUM, n, out, self.n_indices, ACTIVE * active, width, 0, 0, 0])
        self.index.append(rows.ravel())
        self.n_indices += rows.size
        return out

    def total(self, x: Array) -> Array:
        """Sum over the last axis."""
        if not isinstance(x, Cells) or not x.address.size:
            return np.zeros(x.shape[:-1]) if isinstance(x, Cells) else np.sum(x, axis=-1)
        *shape, width = x.shape
        if width == 1 or x.address.size // width >= max(LANES, width):
            result: Array = Cells(x.address[..., 0], x.active)
            for k in range(1, width):
                result = self.apply(machine.ADD, result, Cells(x.address[..., k], x.active))
            return result
        rows = x.address.reshape(-1, width)
        return Cells(self._sums(rows, x.active) + np.arange(len(rows)).reshape(shape), x.active)

    def apply(self, op: int, *operands: Array) -> Cells:
        """Apply an operation element by element, with broadcasting."""
        arrays = [raw(x) for x in operands]
        shape = np.broadcast_shapes(*(x.shape for x in arrays))
        if (n := int(np.prod(shape))) > MAX_CELLS:
            raise TapeError("it is too large")
        passes = [isinstance(x, Cells) and x.active for x in operands[:2]]
        if op in (machine.LESS, machine.EQUAL):
            passes = [False]
        if n == 0:
            return Cells(np.zeros(shape, int), False)
        columns = [
            x.flat[:1] if _is_uniform(x) else np.broadcast_to(x, shape).ravel() for x in arrays
        ]
        key = (op, *(x.dtype.kind for x in columns), *(x.tobytes() for x in columns))
        if (found := self._done.get(key)) is None:
            found = self._merged(op, columns, passes)
            if n < 2**16:
                self._done[key] = found
        address = found.reshape(shape) if found.size == n else np.broadcast_to(found, shape)
        return Cells(address, any(passes))

    def _merged(self, op: int, columns: list[np.ndarray], passes: list[bool]) -> np.ndarray:
        """Compute each distinct combination of operands once, if they are few."""
        n = max(x.size for x in columns)
        if n <= LANES:
            return self._in_runs(op, columns, passes, [x.size == 1 for x in columns])
        ranks = [np.unique(x, return_inverse=True)[1] for x in columns]
        counts = [int(x.max()) + 1 for x in ranks]
        if WORTH_MERGING * max(counts) <= n:
            combined = np.zeros(n, int)
            for rank, count in zip(ranks, counts, strict=True):
                combined = combined * count + rank
            _, first, inverse = np.unique(combined, return_index=True, return_inverse=True)
            if WORTH_MERGING * first.size <= n:
                fewer = [x[first] if x.size > 1 else x for x in columns]
                return self._merged(op, fewer, passes)[inverse]
        # Sorted thus, an operand with few cells stays the same along each run, and others advance.
        varies = [x.dtype.kind == "i" and x.size > 1 for x in columns]
        steady = [
            x.size == 1 or (own and LANES * count <= n)
            for x, own, count in zip(columns, varies, counts, strict=True)
        ]
        keys = [(flag, x) for x, own, flag in zip(columns, varies, steady, strict=True) if own]
        keys.sort(key=lambda pair: pair[0])
        order = np.lexsort([x for _, x in keys]) if keys else np.arange(n)
        result = np.empty(n, int)
        ordered = [x[order] if x.size > 1 else x for x in columns]
        result[order] = self._in_runs(op, ordered, passes, steady)
        return result

    def _in_runs(
        self, op: int, columns: list[np.ndarray], passes: list[bool], steady: list[bool]
    ) -> np.ndarray:
        """Emit one instruction for each run along which every operand is regular."""
        n, operands, breaks = max(x.size for x in columns), [], set()
        for x, stays, active in zip(columns, steady, [*passes, False, False], strict=False):
            if x.dtype.kind == "f":
                x = np.array([self._number(x[0])]) if stays else self._store(x) + np.arange(n)
            elif x.size > 1:
                irregular = np.flatnonzero(x[1:] - x[:-1] != (not stays)) + 1
                if LANES * irregular.size > n:
                    x, stays = self._sums(x[:, None], active) + np.arange(n), False
                else:
                    breaks.update(irregular.tolist())
            operands.append((x, ADVANCES * (not stays) + ACTIVE * active))
        edges, result = [0, *sorted(breaks), n], np.arange(n)
        for begin, end in pairwise(edges):
            row = [op, end - begin, self.allocate(end - begin)]
            for x, flags in operands:
                row += [int(x[begin if x.size > 1 else 0]), flags]
            self.code.append(row + [self._number(0.0), 0] * (3 - len(operands)))
            result[begin:end] += row[2] - begin
        return result
