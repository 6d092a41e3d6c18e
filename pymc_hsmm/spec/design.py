"""Covariates for durations. This is the only place that shifts time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import plain_values

SUMMARIES = ("last", "mean", "sum", "min", "max")


def as_frame(covariates: Any) -> pd.DataFrame:
    """Return covariates as floats, or raise naming the column and row at fault."""
    frame = pd.DataFrame(covariates)
    if not isinstance(covariates, pd.DataFrame | pd.Series | dict):
        frame.columns = pd.Index([f"x{i}" for i in range(frame.shape[1])])
    values = np.empty(frame.shape)
    for (name, given), numbers in zip(frame.items(), values.T, strict=True):
        column = plain_values(given)
        if column.dtype.kind not in "fiub":
            raise ValueError(f"Covariate `{name}` is not numeric; build_model can code factors.")
        numbers[:] = column
        if not np.isfinite(numbers).all():
            row = np.isfinite(numbers).argmin()
            label = "" if str(frame.index[row]) == str(row) else f" ({frame.index[row]})"
            raise ValueError(
                f"Covariate `{name}` is {numbers[row]} at row {row}{label}. Fill the gap, for "
                "instance with DataFrame.interpolate, or split the series there."
            )
    return pd.DataFrame(values, frame.index, frame.columns)


def first_rows(lengths: Any, n_rows: int) -> np.ndarray:
    """Return the row at which each sequence starts."""
    lengths = np.array([n_rows] if lengths is None else lengths, dtype=int)
    if lengths.ndim != 1:
        raise ValueError(f"`lengths` must be a list, as in [{n_rows}].")
    if lengths.sum() != n_rows or (lengths < 1).any():
        raise ValueError(f"`lengths` must be positive and add up to the {n_rows} rows.")
    return lengths.cumsum() - lengths


@dataclass(frozen=True)
class _Recipe:
    covariates: pd.DataFrame
    lengths: list[int]
    window: int
    summary: str | Callable[[np.ndarray], float]
    initial: Any
    lag: bool = True

    def lagged(self, frame: pd.DataFrame, lengths: list[int]) -> pd.DataFrame:
        starts = first_rows(lengths, len(frame))
        if not self.lag:
            return frame
        values = frame.to_numpy()
        if self.summary != "last":
            sequence = np.repeat(np.arange(len(lengths)), lengths)
            windows = pd.DataFrame(values).groupby(sequence).rolling(self.window, min_periods=1)
            summary = self.summary
            values = windows.apply(summary, raw=True) if callable(summary) else windows.agg(summary)
        result = np.roll(np.asarray(values), 1, axis=0)
        initial = np.asarray(values)[starts] if self.initial is None else self.initial
        result[starts] = pd.Series(initial)[frame.columns] if isinstance(initial, dict) else initial
        return pd.DataFrame(result, frame.index, frame.columns)


class Design(np.ndarray):
    """A (time, coef) array that remembers how it was made.

    Attributes
    ----------
    columns : list of str
        Coefficient names, for `coords`.
    center, scale : Series
        What was subtracted from each column, and what it was then divided by.
    """

    columns: list[str]
    center: pd.Series
    scale: pd.Series
    index: pd.Index
    _recipe: _Recipe

    def __array_finalize__(self, source: Any) -> None:
        if getattr(source, "shape", None) == self.shape:  # a copy, as `pm.Data` makes
            self.__dict__.update(getattr(source, "__dict__", {}))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)  # a result of arithmetic is no longer this design
        return plain[()] if return_scalar else plain

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __reduce__(self) -> Any:
        return _restore, (np.asarray(self), self.__dict__)

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates as they were given."""
        return self._recipe.covariates

    def describes(self, values: np.ndarray) -> bool:
        """Tell whether an array still is what these covariates and scales give."""
        if "_recipe" not in self.__dict__:
            return False
        own = self.transform(self.covariates, self._recipe.lengths)
        return own.shape == values.shape and np.allclose(own, values, rtol=1e-6, atol=1e-6)

    def scaled_otherwise(self, other: "Design") -> str | None:
        """Name a column that has another centre or scale in `other`, if there is one."""
        for name in self.center.index.intersection(other.center.index):
            moved = self.center[name] - other.center[name], self.scale[name] - other.scale[name]
            if np.abs(moved).max() > 1e-6 * self.scale[name]:
                return name
        return None

    def synonyms(self, other: "Design") -> dict[str, str]:
        """Pair the names of columns with those under which `other` holds the same values."""
        own, theirs = self.to_frame(), other.to_frame()
        return {
            name: new
            for name in own.columns.difference(theirs.columns)
            for new in theirs.columns.difference(own.columns)
            if len(own) == len(theirs) and np.allclose(own[name], theirs[new], atol=1e-9)
        }

    def to_frame(self) -> pd.DataFrame:
        """Return the design with its labels."""
        return pd.DataFrame(np.asarray(self), self.index, self.columns)

    def _scaled(self, lagged: pd.DataFrame) -> np.ndarray:
        lagged = lagged.set_axis(list(map(str, lagged.columns)), axis=1)
        return (
            (lagged.reindex(columns=self.columns, fill_value=1.0) - self.center) / self.scale
        ).to_numpy()

    def _matching(self, covariates: Any) -> pd.DataFrame:
        names, frame = self._recipe.covariates.columns, pd.DataFrame(covariates)
        if not isinstance(covariates, pd.DataFrame | pd.Series | dict):
            frame.columns = names
        if lacking := [name for name in names if name not in frame]:
            raise ValueError(f"The new covariates lack the column `{lacking[0]}`.")
        return as_frame(frame[names])

    @property
    def n_summed(self) -> int:
        """Over how many steps each row adds the covariates up; 1 for any other summary."""
        return self._recipe.window if self._recipe.summary == "sum" else 1

    @property
    def acting_rows(self) -> np.ndarray:
        """For each step, the latest row of the covariates that acts on it."""
        recipe = self._recipe
        rows = np.arange(len(recipe.covariates))
        return rows - (recipe.lag & ~np.isin(rows, first_rows(recipe.lengths, len(rows))))

    @property
    def held_values(self) -> pd.DataFrame:
        """What conditions give values of: the covariates, or else the user's own summaries of them.

        Such a summary, a range for instance, may say nothing of a constant covariate.
        """
        recipe = self._recipe
        if callable(recipe.summary):
            return recipe.lagged(recipe.covariates, recipe.lengths).rename(columns=str)
        return recipe.covariates.rename(columns=str)

    def held(self, conditions: Mapping[str, Any]) -> np.ndarray:
        """Return the row for covariates that have long kept these values, the rest their means."""
        values = self.held_values
        means = (values if callable(self._recipe.summary) else values.iloc[self.acting_rows]).mean()
        row = {name: conditions.get(name, mean) for name, mean in means.items()}
        return self._scaled(pd.DataFrame([row]) * self.n_summed)[0]

    def future(self, covariates: Any) -> np.ndarray:
        """Return the rows that follow this design, given the covariates of the next steps.

        The first of them summarises the past alone, like any other row.
        """
        past, new = (
            self._recipe.covariates.iloc[-self._recipe.lengths[-1] :],
            self._matching(covariates),
        )
        both = pd.concat([past, new], ignore_index=True)
        return self._scaled(self._recipe.lagged(both, [len(both)]))[len(past) :]

    def transform(self, covariates: Any, lengths: Any = None) -> np.ndarray:
        """Return the design of other sequences, on this design's scale."""
        new = self._matching(covariates)
        return self._scaled(self._recipe.lagged(new, [len(new)] if lengths is None else lengths))

    def over(self, covariates: Any, lengths: Any) -> "Design":
        """Like `transform`, but return a design that can in its turn be continued."""
        new = self._matching(covariates)
        recipe = replace(self._recipe, covariates=new, lengths=list(lengths))
        values = np.array(self.transform(new, lengths), order="C")
        return _restore(values, self.__dict__ | {"index": new.index, "_recipe": recipe})


def _restore(values: np.ndarray, attributes: dict[str, Any]) -> Design:
    design = values.view(Design).copy()  # it owns its memory, so a view of it has it as `base`
    design.__dict__.update(attributes)
    return design


def lagged_design(
    covariates: Any,
    *,
    window: int = 1,
    summary: str | Callable[[np.ndarray], float] | None = None,
    standardize: bool = True,
    intercept: bool = True,
    lengths: Any = None,
    initial: Any = None,
    lag: bool = True,
) -> Design:
    """Do the work of `duration_design`, which documents the arguments; emissions need no `lag`."""
    frame = as_frame(covariates)
    summary = summary or ("last" if window == 1 else "mean")
    if window < 1 or not (callable(summary) or summary in SUMMARIES):
        raise ValueError(f"`window` must be 1 or more, and `summary` a function or in {SUMMARIES}.")
    lengths = [len(frame)] if lengths is None else list(lengths)
    recipe = _Recipe(frame, lengths, window, summary, initial, lag)
    lagged = as_frame(recipe.lagged(frame, lengths))
    constant = lagged.columns[lagged.max() == lagged.min()]
    if len(constant) and (standardize or intercept):
        name = constant[0]
        raise ValueError(
            f"Covariate `{name}` is constant from row 0 on, so its effect cannot be told from the "
            "intercept. Leave it out."
        )
    columns = ["intercept"] * intercept + list(map(str, frame.columns))
    if len(set(columns)) < len(columns):
        raise ValueError(f"The coefficient names must differ, but they are {columns}.")
    center, scale = pd.Series(0.0, columns), pd.Series(1.0, columns)
    if standardize:
        center.iloc[int(intercept) :] = lagged.mean().to_numpy()
        scale.iloc[int(intercept) :] = lagged.std().to_numpy()
    attributes = {"columns": columns, "center": center, "scale": scale, "index": frame.index}
    attributes["_recipe"] = recipe
    return _restore(
        np.array(_restore(np.zeros(0), attributes)._scaled(lagged), order="C"), attributes
    )
