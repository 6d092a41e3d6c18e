"""Covariate formulas: from a data frame to the columns of a design.

`formula_syntax` parses them, `formula_values` works out each factor, and Formulaic codes the
levels and multiplies out the interactions. It is given values only, and evaluates nothing.
"""

import ast
import math
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from pymc_hsmm.columns.dtypes import conformed, plain_column
from pymc_hsmm.columns.names import find_column
from pymc_hsmm.limits import MAX_TERMS, require_at_most, require_memory
from pymc_hsmm.spec.design import as_frame
from pymc_hsmm.spec.formula_syntax import WINDOWS, parse
from pymc_hsmm.spec.formula_values import (
    FittedStates,
    FormulaInputs,
    called,
    label_columns,
    n_columns,
)
from pymc_hsmm.timeaxis.clock import Clock, Lengths


def _width(value: Any) -> int:
    """Count the columns that a factor's value makes, at the most."""
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    value = getattr(value, "__wrapped__", value)
    if getattr(kind, "value", "") == "categorical" or (
        isinstance(value, pd.Series) and value.dtype.kind == "O"
    ):
        return max(pd.Series(value).nunique(), 2)
    return n_columns(value)


class Formula:
    """A right-hand side such as "air_temp * wind + mean(par, 24) + daily()".

    The first call fixes dtypes, factor levels, spline knots and the time step for later ones.
    """

    def __init__(self, text: str, columns: Any) -> None:
        self.text = text.strip().removeprefix("~").strip() or "1"
        self._syntax = parse(self.text)
        self.columns = [find_column(name, columns) for name in self._syntax.names]
        self._states: FittedStates = {}
        self._fitted: formulaic.ModelSpec | None = None
        self._dtypes: list[pd.Series] = []
        self._step: pd.Timedelta | None = None

    @property
    def moves_by_itself(self) -> bool:
        """Whether a term goes on changing while the columns are held: a cycle, window or lag."""
        nodes = (node for tree in self._syntax.trees.values() for node in ast.walk(tree))
        moving = (*WINDOWS, "lag", "daily", "yearly")
        return any(isinstance(node, ast.Call) and called(node) in moving for node in nodes)

    def _series(self, frame: pd.DataFrame, lengths: Lengths) -> FormulaInputs:
        """Return the columns in the types of the first call."""
        given = [frame[find_column(name, frame.columns)] for name in self.columns]
        if self._fitted is None:
            self._dtypes = [plain_column(column).iloc[:0] for column in given]
            self._step = Clock.of(frame.index, lengths).span
        columns = []
        for column in map(conformed, given, self._dtypes):
            numeric = column.dtype.kind in "fiub"
            as_frame(column if numeric else column.isna().map({True: np.nan, False: 0}))
            columns.append(column.reset_index(drop=True))
        sequence = np.repeat(np.arange(len(lengths)), lengths)
        return FormulaInputs(columns, frame.index, sequence, self._step, self._states)

    def _matrix(self, series: FormulaInputs) -> pd.DataFrame:
        terms, trees = self._syntax.terms, self._syntax.trees
        values, widths = {}, {}
        for key, tree in trees.items():
            values[key] = series.value(tree)
            widths[key] = _width(values[key])
            require_at_most(sum(widths.values()), MAX_TERMS, "terms in a formula")
        width = sum(math.prod(widths.get(x.expr, 1) for x in term.factors) for term in terms) - 1
        require_at_most(width, MAX_TERMS, "terms in a formula")
        require_memory(40.0 * width * len(series.index), "The design", "Use fewer terms.")
        rows = pd.DataFrame({"row": np.zeros(len(series.index))})
        if self._fitted is not None:
            return self._fitted.get_model_matrix(rows, context=values)
        matrix = formulaic.model_matrix(terms, rows, context=values, na_action="ignore")
        self._fitted = matrix.model_spec
        return matrix

    def _terms(self, series: FormulaInputs) -> pd.DataFrame:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = self._matrix(series)
                numbers = np.asarray(matrix, float)
        except Exception as error:  # the transforms fail in many ways on odd arguments
            cause = self._syntax.shown(str(error.__cause__ or error))
            if isinstance(error.__cause__ or error, DataMismatchWarning):
                labels = re.sub(r"np\.\w+\((.*?)\)", r"\1", "".join(re.findall(r"\{(.*)\}", cause)))
                cause = (
                    f"the rows hold categories that the fit never saw ({labels}), so it has no "
                    "coefficient for them. If they are spelled rightly, fit again with those "
                    "rows; `update` does that for a new season."
                )
            raise ValueError(f"Cannot evaluate the formula {self.text!r}: {cause}") from None
        names = [self._syntax.shown(name) for name in matrix.columns[1:]]
        return as_frame(pd.DataFrame(numbers[:, 1:], series.index, names))

    def __call__(self, frame: pd.DataFrame, lengths: Lengths) -> pd.DataFrame:
        """Return the terms' values at each step, without the intercept and not yet lagged."""
        return self._terms(self._series(frame, lengths))

    def held(
        self,
        frame: pd.DataFrame,
        lengths: Lengths,
        conditions: Mapping[Hashable, Any],
        rows: np.ndarray,
    ) -> pd.Series:
        """Return the terms when columns keep these values, and the others their means over `rows`.

        Labels and cycles have no mean, so the terms are averaged over them.
        """
        labels = set().union(*map(label_columns, self._syntax.trees.values()))
        frame = frame[self.columns].copy()
        for number, name in enumerate(self.columns):
            if name in conditions:
                frame[name] = conditions[name]
            elif number not in labels and frame[name].dtype.kind in "fiub":
                frame[name] = frame[name].to_numpy(float)[rows].mean()
        return self._terms(replace(self._series(frame, lengths), held=True)).iloc[rows].mean()
