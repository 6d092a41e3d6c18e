"""Covariate formulas. Formulaic parses them; only the transforms listed here can be called.

Column names are swapped for neutral aliases first, so no name is ever evaluated.
"""

import ast
import re
import warnings
from collections.abc import Callable
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS as BUILT_IN
from formulaic.transforms import basis_spline, stateful_transform

from pymc_hsmm.data.clock import Clock, Lengths
from pymc_hsmm.data.design import as_frame
from pymc_hsmm.data.dtypes import conformed, plain_column
from pymc_hsmm.data.names import find_column

_FORMULAIC = ("C", "I", "center", "scale", "poly", "cr", "cc", "log", "log10", "exp")
_WINDOWS = ("mean", "sum", "min", "max")
TRANSFORMS = (*_FORMULAIC, "bs", "sqrt", "abs", "log1p", *_WINDOWS, "lag", "daily", "yearly")

# A quoted column, a string, a number, or a name that is neither called nor a keyword argument.
_TOKEN = re.compile(
    r"""`([^`]*)`|'[^']*'|"[^"]*"|\d[\w.]*|([^\W\d][\w.]*)(?![\w.]|\s*\(|\s*=[^=])|[\w.]+"""
)
_ALIAS = re.compile(r"column_(\d+)_")
_MARK = re.compile(r"_(?:whole|copy\d+)_")  # what `_Marker` adds to a name
_STATEFUL = ("center", "scale", "poly", "cr", "cc", "bs")
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.LShift, ast.RShift, ast.Invert)
_SYNTAX = (ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List)
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)


def formula_columns(text: str) -> list[str]:
    """Return the column names that a formula mentions."""
    names = (match[1] or match[2] for match in _TOKEN.finditer(text))
    return list(dict.fromkeys(n for n in names if n and n not in ("True", "False", "None")))


def _require_listed(code: str, shown: str) -> None:
    for node in ast.walk(ast.parse(code, mode="eval")):
        allowed = isinstance(node, _SYNTAX + _ARITHMETIC)
        if isinstance(node, ast.Call):
            allowed = isinstance(node.func, ast.Name) and node.func.id in TRANSFORMS
        elif isinstance(node, ast.Name):
            allowed = node.id in TRANSFORMS or bool(_ALIAS.fullmatch(node.id))
        elif isinstance(node, ast.BinOp):  # arithmetic on literals alone could run for ever
            allowed = any(isinstance(x, ast.Name) for x in ast.walk(node))
        if not allowed:
            raise ValueError(
                f"The formula term `{shown}` is not allowed. A formula may use columns, "
                f"arithmetic on them, and these transforms: {', '.join(TRANSFORMS)}."
            )


class _Marker(ast.NodeTransformer):
    """Renames parts of one factor, so that they are evaluated rightly.

    Formulaic keeps the fitted state of just one among equal calls, so each gets a name of its
    own. Integers are read as floats, which cannot overflow, except as levels or bits.
    """

    def __init__(self) -> None:
        self.copies: dict[str, str] = {}
        self.whole = False

    def visit(self, node: ast.AST) -> ast.AST:
        before = self.whole
        if isinstance(node, ast.Name) and self.whole and _ALIAS.fullmatch(node.id):
            node.id += "_whole_"
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            name = node.func.id
            self.whole |= name == "C"
            if name in _STATEFUL:
                node.func.id += f"_copy{len(self.copies)}_"
                self.copies[node.func.id] = name
        elif isinstance(node, ast.BinOp | ast.UnaryOp):
            self.whole |= isinstance(node.op, _BITWISE)
        self.generic_visit(node)
        self.whole = before
        return node


@stateful_transform
def _spline(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
    """A B-spline basis that stays level beyond the fitted range, where a forecast may go."""
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "clip", **kwargs})


def _context(
    index: pd.Index, sequence: np.ndarray, step: pd.Timedelta | None
) -> dict[str, Callable[..., Any]]:
    def clock(use: str) -> Any:
        if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            raise ValueError(f"{use} needs timestamps, and the data have none.")
        return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index

    def steps(span: Any) -> int:
        if isinstance(span, str):
            if step is None:
                raise ValueError(f"A span of {span!r} needs timestamps, and the data have none.")
            span = pd.Timedelta(span) / step
        if span < 1 or span != int(span):
            raise ValueError(f"A window or lag must be a whole number of steps, not {span:g}.")
        return int(span)

    def window(kind: str) -> Callable[..., Any]:
        def summarise(x: Any, span: Any) -> np.ndarray:
            groups = pd.Series(np.asarray(x, float)).groupby(sequence)
            return groups.rolling(steps(span), min_periods=1).agg(kind).to_numpy()

        return summarise

    def lag(x: Any, span: Any = 1) -> np.ndarray:
        groups = pd.Series(np.asarray(x, float)).groupby(sequence)
        return groups.shift(steps(span)).fillna(groups.transform("first")).to_numpy()

    def waves(phase: Any, order: int) -> dict[str, np.ndarray]:
        angle = 2 * np.pi * np.asarray(phase)
        return {
            f"{f.__name__}{k}": f(k * angle) for k in range(1, order + 1) for f in (np.sin, np.cos)
        }

    def day(use: str) -> Any:
        time = clock(use)
        return (time.hour + time.minute / 60 + time.second / 3600) / 24

    def yearly(order: int = 1) -> dict[str, np.ndarray]:
        days = day("yearly()") + clock("").day_of_year - 1
        return waves(days / (365 + clock("").is_leap_year), order)

    own = {"bs": _spline, "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p, "lag": lag}
    cycles = {"daily": lambda order=1: waves(day("daily()"), order), "yearly": yearly}
    return own | cycles | {kind: window(kind) for kind in _WINDOWS}


class Formula:
    """A right-hand side such as "air_temp * wind + mean(par, 24) + daily()".

    The first call fixes dtypes, factor levels, spline knots and the time step for later ones.
    """

    def __init__(self, text: str, columns: Any) -> None:
        self.text = text = text.strip().removeprefix("~").strip() or "1"
        names = formula_columns(text)

        def alias(match: re.Match[str]) -> str:
            name = match[1] or match[2]
            return f"column_{names.index(name)}_" if name in names else match[0]

        self._names = names
        try:
            terms = formulaic.Formula(_TOKEN.sub(alias, text))
            if not isinstance(terms, formulaic.SimpleFormula):
                raise ValueError(f"Give only the right-hand side of the formula {text!r}.")
            for factor in (factor for term in terms for factor in term.factors):
                _require_listed(factor.expr, self._shown(factor.expr))
        except (FormulaicError, SyntaxError) as error:
            cause = self._shown(str(error).splitlines()[0])
            raise ValueError(f"Cannot read the formula {text!r}: {cause}") from None
        if "1" not in [str(term) for term in terms]:
            raise ValueError(f"The formula {text!r} must keep its intercept.")
        self.columns = [find_column(name, columns) for name in names]
        self._copies: dict[str, str] = {}
        marked = [Term([self._marked(factor) for factor in term.factors]) for term in terms]
        self._terms = formulaic.SimpleFormula(marked, _ordering="none")
        self._fitted: formulaic.ModelSpec | None = None
        self._dtypes: list[pd.Series] = []
        self._step: pd.Timedelta | None = None

    @property
    def moves_by_itself(self) -> bool:
        """Whether a term goes on changing while the columns are held: a cycle, window or lag."""
        called = "|".join([*_WINDOWS, "lag", "daily", "yearly"])
        return bool(re.search(rf"\b({called})\s*\(", self.text))

    def _marked(self, factor: Factor) -> Factor:
        marker = _Marker()
        code = ast.unparse(marker.visit(ast.parse(factor.expr, mode="eval")))
        self._copies |= marker.copies
        return Factor(code, eval_method=factor.eval_method, kind=factor.kind)

    def _shown(self, code: str) -> str:
        return _ALIAS.sub(lambda match: self._names[int(match[1])], _MARK.sub("", code))

    def _aliased(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the columns under their aliases, in the types of the first call."""
        given = [frame[find_column(name, frame.columns)] for name in self.columns]
        if self._fitted is None:
            self._dtypes = [plain_column(column).iloc[:0] for column in given]
        data = pd.DataFrame({"row": np.zeros(len(frame))})
        for i, column in enumerate(map(conformed, given, self._dtypes)):
            numeric = column.dtype.kind in "fiub"
            as_frame(column if numeric else column.isna().map({True: np.nan, False: 0}))
            column = column.reset_index(drop=True)
            data[f"column_{i}__whole_"] = column
            data[f"column_{i}_"] = column.astype(float) if column.dtype.kind == "i" else column
        return data

    def __call__(self, frame: pd.DataFrame, lengths: Lengths) -> pd.DataFrame:
        """Return the terms' values at each step, without the intercept and not yet lagged."""
        data = self._aliased(frame)
        if self._fitted is None:
            self._step = Clock.of(frame.index, lengths).span
        context = _context(frame.index, np.repeat(np.arange(len(lengths)), lengths), self._step)
        context |= {copy: (BUILT_IN | context)[name] for copy, name in self._copies.items()}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                if self._fitted is None:
                    terms = formulaic.model_matrix(
                        self._terms, data, context=context, na_action="ignore"
                    )
                    self._fitted = terms.model_spec
                else:
                    terms = self._fitted.get_model_matrix(data, context=context)
        except (FormulaicError, DataMismatchWarning) as error:
            cause = self._shown(str(error.__cause__ or error))
            raise ValueError(f"Cannot evaluate the formula {self.text!r}: {cause}") from None
        names = [self._shown(name) for name in terms.columns[1:]]
        return as_frame(pd.DataFrame(np.asarray(terms, float)[:, 1:], frame.index, names))
