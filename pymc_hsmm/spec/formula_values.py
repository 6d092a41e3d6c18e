"""The values of a formula's factors: an interpreter of the trees that `formula_syntax` checked.

It knows numbers, lists, columns, operators and the listed transforms. Nothing is compiled or
looked up by name elsewhere, so a tree can do nothing else.
"""

import ast
import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS as FORMULAIC

from pymc_hsmm.limits import MAX_BASIS, MAX_HARMONICS, MAX_TERMS, require_at_most, require_memory
from pymc_hsmm.spec.formula_syntax import WINDOWS, column_number

# What each call of a stateful transform has learnt from the fitted data, such as its knots.
FittedStates = dict[ast.Call, dict[str, Any]]

_BITWISE: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.Invert: operator.invert,
}
_OPERATORS: dict[type, Callable[..., Any]] = _BITWISE | {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.MatMult: operator.matmul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# On text, lists and Python's own integers, these make results of any size.
_GROWING = (ast.Mult, ast.MatMult, ast.Pow, ast.Mod, ast.LShift)
_LONGEST_TEXT = 200
_ELEMENTWISE = ("log", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
_CURVES = ("poly", "bs", "cr", "cc")
_STATEFUL = ("center", "scale", *_CURVES)


def takes_levels(node: ast.AST) -> bool:
    """Tell whether the columns below a node are labels or bits, and not amounts."""
    if isinstance(node, ast.Call):
        return called(node) == "C"
    return type(getattr(node, "op", None)) in _BITWISE


def label_columns(node: ast.AST, labels: bool = False) -> set[int]:
    """Number the columns that a tree reads as labels or bits, and so has no mean of."""
    if (number := column_number(node)) is not None:
        return {number} if labels else set()
    if isinstance(node, ast.Compare):
        labels = isinstance(node.ops[0], ast.Eq | ast.NotEq)
    below = (label_columns(x, labels or takes_levels(node)) for x in ast.iter_child_nodes(node))
    return set().union(*below)


def called(node: ast.Call) -> str:
    """Name the transform of a call."""
    assert isinstance(node.func, ast.Name)
    return node.func.id


def n_columns(value: Any) -> int:
    """Count the columns of numbers in a transform's result, which may be a dict of such."""
    if isinstance(value, Mapping):
        return sum(n_columns(x) for key, x in value.items() if not str(key).startswith("__"))
    return int(np.prod(np.shape(value)[1:]))


@dataclass(frozen=True)
class FormulaInputs:
    """What the trees are evaluated on.

    Attributes
    ----------
    columns : in the order of the formula's names
    sequence : the number of each row's sequence
    step : the time between rows, if they have times
    held : whether the columns have had their values for ever, so that every window is full
    """

    columns: Sequence[pd.Series]
    index: pd.Index
    sequence: np.ndarray
    step: pd.Timedelta | None
    states: FittedStates
    held: bool = False

    def value(self, node: ast.AST, levels: bool = False) -> Any:
        """Evaluate a tree. Integers are read as floats, which cannot overflow, unless `levels`."""
        value = partial(self.value, levels=levels or takes_levels(node))
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List):
            return [value(x) for x in node.elts]
        if (number := column_number(node)) is not None:
            column = self.columns[number]
            return column.astype(float) if column.dtype.kind == "i" and not levels else column
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](value(node.operand))
        if isinstance(node, ast.BinOp):
            operands = [value(node.left), value(node.right)]
            if isinstance(node.op, _GROWING) and not _repeats_briefly(node.op, operands):
                operands = list(map(_as_numbers, operands))
            return _OPERATORS[type(node.op)](*operands)
        if isinstance(node, ast.Compare):
            if len(node.ops) > 1:
                raise ValueError("Write a < b < c as (a < b) & (b < c).")
            return _OPERATORS[type(node.ops[0])](value(node.left), value(node.comparators[0]))
        assert isinstance(node, ast.Call)
        named = {str(x.arg): value(x.value) for x in node.keywords}
        return self._call(node, [value(x) for x in node.args], named)

    def _call(self, node: ast.Call, given: list[Any], named: dict[str, Any]) -> Any:
        name = called(node)
        if name in _ELEMENTWISE:
            if len(given) != 1 or named:
                raise ValueError(f"{name} takes one argument.")
            return getattr(np, name)(*given)
        if name in WINDOWS:
            return self._window(name, *given, **named)
        own: dict[str, Any] = {"lag": self._lag, "daily": self._daily, "yearly": self._yearly}
        if name in own:
            return own[name](*given, **named)
        if name == "bs":  # level beyond the fitted range, where a forecast may go
            named = {"extrapolation": "clip"} | named
        if name in _CURVES:
            self._require_modest(FORMULAIC[name], given, named)
        if name in _STATEFUL:
            named |= {"_state": self.states.setdefault(node, {})}
        return FORMULAIC[name](*given, **named)

    def _require_modest(self, curve: Any, given: list[Any], named: dict[str, Any]) -> None:
        arguments = inspect.signature(curve).bind(*given, **named).arguments
        size = max(
            *(np.max(arguments.get(name) or 1) for name in ("df", "degree")),
            np.size(arguments.get("knots", 0)),
        )
        require_at_most(size, MAX_BASIS, "degrees of freedom in a curve")
        width = size * n_columns(arguments["x"])
        require_at_most(width, MAX_TERMS, "terms in a formula")
        require_memory(24.0 * width * len(self.index), "A curve", "Give it a smaller `df`.")

    def _steps(self, span: Any) -> int:
        if isinstance(span, str):
            if self.step is None:
                raise ValueError(f"A span of {span!r} needs timestamps, and the data have none.")
            span = pd.Timedelta(span) / self.step
        if span < 1 or span != int(span):
            raise ValueError(f"A window or lag must be a whole number of steps, not {span:g}.")
        return int(span)

    def _window(self, kind: str, /, x: Any, span: Any) -> np.ndarray:
        groups = pd.Series(np.asarray(x, float)).groupby(self.sequence)
        windows = groups.rolling(steps := self._steps(span), min_periods=1)
        full = self.held and kind == "sum"
        return (steps * windows.mean() if full else windows.agg(kind)).to_numpy()

    def _lag(self, x: Any, span: Any = 1) -> np.ndarray:
        groups = pd.Series(np.asarray(x, float)).groupby(self.sequence)
        return groups.shift(self._steps(span)).fillna(groups.transform("first")).to_numpy()

    def _times(self, use: str) -> tuple[pd.DatetimeIndex, Any]:
        """Return the timestamps, and the share of its day that has passed at each."""
        time = self.index
        if not isinstance(time, pd.DatetimeIndex | pd.PeriodIndex):
            raise ValueError(f"{use} needs timestamps, and the data have none.")
        time = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
        return time, (time.hour + time.minute / 60 + time.second / 3600) / 24

    def _daily(self, order: int = 1) -> dict[str, np.ndarray]:
        return _harmonics(self._times("daily()")[1], order)

    def _yearly(self, order: int = 1) -> dict[str, np.ndarray]:
        time, share = self._times("yearly()")
        return _harmonics((share + time.day_of_year - 1) / (365 + time.is_leap_year), order)


def _repeats_briefly(op: ast.operator, operands: list[Any]) -> bool:
    """Tell whether this is text times a small count, as in `C(site * is_wet)`."""
    text, count = sorted(operands, key=lambda x: np.asarray(x).dtype.kind in "iub")
    if not isinstance(op, ast.Mult) or np.asarray(count).dtype.kind not in "iub":
        return False
    cells = np.asarray(text, object).ravel()
    most = float(np.max(count))
    return all(isinstance(x, str) and len(x) * most <= _LONGEST_TEXT for x in cells)


def _as_numbers(operand: Any) -> Any:
    numbers = operand if hasattr(operand, "dtype") else np.asarray(operand)[()]
    if np.asarray(numbers).dtype.kind not in "fiubm":
        raise ValueError("Products, powers and remainders need numbers.")
    return numbers


def _harmonics(phase: Any, order: int) -> dict[str, np.ndarray]:
    require_at_most(order, MAX_HARMONICS, "harmonics in a cycle")
    require_memory(16.0 * order * len(phase), "A cycle", "Give it fewer harmonics.")
    angle = 2 * np.pi * np.asarray(phase)
    return {f"{f.__name__}{k}": f(k * angle) for k in range(1, order + 1) for f in (np.sin, np.cos)}
